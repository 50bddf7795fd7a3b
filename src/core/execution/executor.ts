import { defined } from "../../formats/assert.js";
import { copyBytes } from "../../formats/bytes.js";
import { encode } from "../../formats/codec.js";
import { ProgressRow } from "../../formats/generated/state.js";
import { MIB } from "../../formats/limits.js";
import { MerkleTree } from "../../formats/merkle.js";
import { signedBytes } from "../../formats/signed-bytes.js";
import type { BlockStatement } from "../../formats/statements.js";
import type { Checkpoints } from "../certificates/checkpoints.js";
import type { InstanceHandle } from "../consensus/handle.js";
import type { Env } from "../env.js";
import type { BlockPlan, Ordering, Reference } from "../ordering/ordering.js";
import type { Cursors } from "../progress.js";
import type { KeyTable } from "../rules/access.js";
import { type Answer, Block } from "../rules/block.js";
import { type GoodAssign, type ParsedRequest, verifyAssign } from "../rules/requests.js";
import { PROGRESS_ROW, type Range, readRow } from "../rules/rows.js";
import { checkBatch, type CheckedBatch } from "./batches.js";

export interface ExecutedBlock {
  readonly statement: BlockStatement;
  readonly tree: MerkleTree;
  readonly answers: readonly Answer[];
  readonly assigns: readonly GoodAssign[];
  /** The replicas that coordinated its requests, and so need its ExecProof. */
  readonly collectors: readonly number[];
  readonly logBytesBefore: number;
  readonly logBytes: number;
  readonly snapshotWanted: boolean;
}

export interface ExecutorHost {
  /** Whether this replica has already checked this request's signature. */
  admitted(request: ParsedRequest): boolean;
  executed(block: ExecutedBlock): void;
}

/** A block in progress, and how far it has come. */
interface Work {
  readonly block: Block;
  readonly plan: BlockPlan;
  readonly assigns: GoodAssign[];
  readonly batches: Map<number, CheckedBatch>;
  readonly collectors: Set<number>;
  slot: number;
  request: number;
  logBytes: number;
}

/** What an entry costs in the log and in memory besides its payload. It paces snapshots. */
const ENTRY_WEIGHT_BYTES = 2048;
/** Slots whose signatures are checked while an earlier one runs. */
const LOOKAHEAD_SLOTS = 8;
/** After this much the executor lets other events in. */
const TURN_BYTES = 2 * MIB;

/** Turns committed entries into blocks, slot by slot. */
export class Executor {
  progress: ProgressRow;
  private work: Work | undefined;
  /** The token of the scan or write that execution waits for. */
  private awaited: object | undefined;

  constructor(
    private readonly env: Env,
    private readonly ordering: Ordering,
    private readonly cursors: Cursors,
    private readonly keys: KeyTable,
    private readonly checkpoints: Checkpoints,
    private readonly host: ExecutorHost,
  ) {
    this.progress = this.readProgress();
  }

  get height(): number {
    return this.progress.height;
  }

  suspend(): void {
    this.work = undefined;
    this.awaited = {};
  }

  resume(): void {
    this.progress = this.readProgress();
    this.work = this.awaited = undefined;
  }

  advance(): void {
    if (this.awaited) return;
    const work = (this.work ??= this.open());
    if (work && this.runSlots(work)) this.close(work);
  }

  private readProgress(): ProgressRow {
    const row = readRow(this.env.state, ProgressRow, PROGRESS_ROW);
    if (row) return { ...row, digest: copyBytes(row.digest) };
    const digest = this.env.crypto.hash(signedBytes(this.env.domain, "state"));
    return { height: 0, digest, sequence: 0, logBytes: 0 };
  }

  private open(): Work | undefined {
    const { env, progress } = this;
    const plan = this.ordering.plan(progress.height + 1);
    if (!plan) return undefined;
    const block = new Block(env, this.keys, progress.height + 1, progress.sequence);
    const assigns = plan.assigns.flatMap((signed) => verifyAssign(env, signed) ?? []);
    for (const assign of assigns) block.assign(assign);
    const logBytes = progress.logBytes + ENTRY_WEIGHT_BYTES;
    return {
      block,
      plan,
      assigns,
      batches: new Map(),
      collectors: new Set(),
      slot: 0,
      request: 0,
      logBytes,
    };
  }

  /** True once the whole block has run. */
  private runSlots(work: Work): boolean {
    const turnEnd = work.logBytes + TURN_BYTES;
    for (; work.slot < work.plan.slots.length; work.slot++, work.request = 0) {
      if (work.logBytes >= turnEnd) {
        this.env.wake();
        return false;
      }
      this.lookAhead(work);
      const requests = work.batches.get(work.slot)?.requests;
      if (!requests) return false;
      const { handle, position } = work.plan.slots[work.slot] as Reference;
      work.block.turnTo(handle.id);
      for (; work.request < requests.length; work.request++) {
        const range = work.block.run(requests[work.request] as ParsedRequest);
        if (!range) continue;
        this.fetch(work.block, range);
        return false;
      }
      if (requests.length > 0) work.collectors.add(this.ordering.collectorOf(handle));
      work.logBytes += this.consume(handle, position) + ENTRY_WEIGHT_BYTES;
      work.batches.delete(work.slot);
    }
    return true;
  }

  private lookAhead({ plan, slot, batches }: Work): void {
    for (let i = slot; i < Math.min(slot + LOOKAHEAD_SLOTS, plan.slots.length); i++) {
      const { handle, position } = plan.slots[i] as Reference;
      if (batches.has(i) || position > handle.chain.committed) continue;
      const payload = handle.chain.read(defined(handle.chain.at(position), "an entry to execute"));
      batches.set(
        i,
        checkBatch(this.env, payload, (request) => this.host.admitted(request)),
      );
    }
  }

  /** Moves a cursor past an entry, and gives the entry's size. */
  private consume(handle: InstanceHandle, position: number): number {
    const { hash, size } = defined(handle.chain.at(position), "an executed entry");
    this.cursors.move(handle.id, { position, hash });
    this.ordering.onExecuted(handle);
    return size;
  }

  private fetch(block: Block, range: Range): void {
    const token = (this.awaited = {});
    this.env.state.scan(range, (rows, more) => {
      block.runner.supply(range, rows, more);
      this.release(token);
    });
  }

  private release(token: object): void {
    if (this.awaited === token) this.awaited = undefined;
    this.env.wake();
  }

  private close({ block, assigns, collectors, logBytes }: Work): void {
    const { env, cursors } = this;
    const { height, writeSet, answers, sequence } = block;
    const { orderHandle } = this.ordering;
    if (cursors.position(orderHandle.id) < height) logBytes += this.consume(orderHandle, height);
    block.finish();
    this.checkpoints.consider(height, cursors, cursors.flush(writeSet), writeSet);

    const digest = writeSet.digest(env.crypto.hash, this.progress.digest);
    const logBytesBefore = this.progress.logBytes;
    this.progress = { height, digest, sequence, logBytes };
    writeSet.set(PROGRESS_ROW, encode(ProgressRow, this.progress));
    this.work = undefined;
    const token = (this.awaited = {});
    env.state.apply(writeSet.writes, () => this.release(token));

    const tree = new MerkleTree(
      env.crypto.hash,
      answers.map((answer) => answer.leaf),
    );
    const statement = { height, resultsRoot: tree.root, digest };
    const { snapshotWanted, revoked } = block.access;
    env.observe({ kind: "block", ...statement, commands: block.commands });
    for (const key of revoked) env.observe({ kind: "key-revoked", key });
    this.host.executed({
      statement,
      tree,
      answers,
      assigns,
      collectors: [...collectors],
      logBytesBefore,
      logBytes,
      snapshotWanted,
    });
  }
}
