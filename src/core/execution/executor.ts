import { defined } from "../../formats/assert.js";
import { kindWished } from "../../formats/block-proof.js";
import type { ProofKind } from "../../formats/proof-kind.js";
import { MIB } from "../../formats/limits.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import { UnreadableRow } from "../events.js";
import type { History } from "../history/history.js";
import type { Ordering } from "../ordering/ordering.js";
import type { ProgressTracker } from "../progress.js";
import type { Block, ExecutedEntry } from "../rules/block.js";
import type { BlockResult } from "../rules/block-result.js";
import type { Reference } from "../rules/entries.js";
import type { ParsedRequest } from "../rules/requests.js";
import type { Range, Row } from "../rules/rows.js";
import { TURN_MS } from "../timing/own-delay.js";
import type { CheckedBatch, CheckedSignatures } from "./batches.js";
import { Lookahead } from "./lookahead.js";

export interface ExecutedBlock extends BlockResult {
  /** The replicas that coordinated its requests, and so need its ExecProof. */
  readonly collectors: readonly number[];
  /** The same, by the kind of proof that those requests wish for. */
  readonly wishes: Partial<Record<ProofKind, Set<number>>>;
  /** The size of its batches, but for those that hold no valid request. */
  readonly bytes: number;
}

/** A block in progress, and how far it has come. */
interface Work {
  readonly block: Block;
  /** That of its entry in the ordering instance. */
  readonly position: number;
  readonly slots: readonly Reference[];
  readonly batches: Map<number, CheckedBatch>;
  readonly collectors: Set<number>;
  readonly wishes: ExecutedBlock["wishes"];
  bytes: number;
  slot: number;
  request: number;
}

/** Slots whose signatures are checked while an earlier one runs. */
const LOOKAHEAD_SLOTS = 8;
/** After this much of the log, or 20 ms of commands by their cost or by the clock, the executor lets other events in. */
const TURN_BYTES = 2 * MIB;
const TURN_COST = 20_000;

/**
 * Feeds committed entries to the block rules, and their writes to the state store. It decides when
 * work is done, and nothing of what the work comes to.
 */
export class Executor {
  private work: Work | undefined;
  /** The token of the scan or write that execution waits for. */
  private awaited: object | undefined;
  private readonly lookahead: Lookahead;

  constructor(
    private readonly env: Env<"clock" | "offload" | "pooling" | "snapshots" | "state">,
    private readonly ordering: Ordering,
    private readonly progress: ProgressTracker,
    checked: CheckedSignatures,
    private readonly history: Pick<History, "onBlock">,
  ) {
    this.lookahead = new Lookahead(env, progress, checked, ordering.handles.length);
  }

  /** The instance may have new entries. */
  onChanged(handle: InstanceHandle): void {
    const { handles, orderHandle } = this.ordering;
    if (handle !== orderHandle || handles.length === 1) this.lookahead.onChanged(handle);
  }

  /** Abandons the block in progress, so that the state can be replaced. */
  suspend(): void {
    this.work = undefined;
    this.awaited = {};
  }

  /** Goes on from whatever the state store holds. */
  resume(): void {
    this.progress.reset(this.env.blockRules.readHead(this.env.state));
    this.work = this.awaited = undefined;
    this.lookahead.clear();
    this.env.blockRules.forgetSessions();
  }

  /** Does what it can of the next block. Gives the result once the state store has taken it. */
  advance(): ExecutedBlock | undefined {
    if (this.awaited) return undefined;
    if (!this.work && this.awaitsLog()) return undefined;
    try {
      const work = (this.work ??= this.open());
      return work && this.runSlots(work) ? this.close(work) : undefined;
    } catch (error) {
      if (!(error instanceof UnreadableRow)) throw error;
      this.abandon();
      this.env.wake();
      return undefined;
    }
  }

  /** The block has only read. It begins again once a peer has sent the segment that it lacks. */
  private abandon(): void {
    this.work = undefined;
    this.env.count("block-abandoned");
  }

  private awaitsLog(): boolean {
    const { log } = this.env.snapshots;
    if (!log?.busy) return false;
    const token = (this.awaited = {});
    log.whenReady(() => this.release(token));
    return true;
  }

  private open(): Work | undefined {
    const { env, ordering, progress } = this;
    const position = progress.position(ordering.orderHandle.id) + 1;
    ordering.readLog?.();
    const plan = ordering.plan(position);
    if (!plan) return undefined;
    return {
      block: env.blockRules.openBlock(env.state, progress.head, plan.assigns, env.pooling),
      position,
      slots: plan.slots,
      batches: new Map(),
      collectors: new Set(),
      wishes: {},
      bytes: 0,
      slot: 0,
      request: 0,
    };
  }

  /** True once the whole block has run. */
  private runSlots(work: Work): boolean {
    const { block, slots } = work;
    const turnEnd = block.logBytes + TURN_BYTES;
    const { clock } = this.env;
    const [spentMax, endMs] = [block.spent + TURN_COST, clock.nowMs() + TURN_MS];
    // Cost leaves out what the application computes.
    const turnOver = (): boolean => block.spent >= spentMax || clock.nowMs() >= endMs;
    for (; work.slot < slots.length; work.slot++, work.request = 0) {
      if (block.logBytes >= turnEnd) {
        this.env.wake();
        return false;
      }
      this.lookAhead(work);
      const requests = work.batches.get(work.slot)?.requests;
      if (!requests) return false;
      const { instance, position } = slots[work.slot] as Reference;
      block.turnTo(instance);
      for (; work.request < requests.length; work.request++) {
        const pause = block.run(requests[work.request] as ParsedRequest, turnOver);
        if (!pause) continue;
        if (pause === "turn-over") this.env.wake();
        else this.scan(block, pause);
        return false;
      }
      const handle = this.handle(instance);
      const collector = this.ordering.collectorOf(handle);
      if (requests.length > 0) work.collectors.add(collector);
      for (const { signed } of requests)
        (work.wishes[kindWished(signed.body, this.env.listedSigners)] ??= new Set()).add(collector);
      const entry = this.entryOf(handle, position);
      // The ordering instance moves together with the head.
      if (handle !== this.ordering.orderHandle) this.consume(handle, position);
      if (requests.length > 0) work.bytes += entry.size;
      block.endSlot(entry);
      work.batches.delete(work.slot);
    }
    return true;
  }

  private lookAhead({ slots, slot, batches }: Work): void {
    for (let i = slot; i < Math.min(slot + LOOKAHEAD_SLOTS, slots.length); i++) {
      const { instance, position } = slots[i] as Reference;
      const handle = this.handle(instance);
      if (batches.has(i) || position > handle.chain.committed) continue;
      const entry = defined(handle.chain.at(position), "an entry to execute");
      batches.set(i, this.lookahead.batchOf(handle, position, entry));
    }
  }

  private entryOf({ id, chain }: InstanceHandle, position: number): ExecutedEntry {
    const { hash, size } = defined(chain.at(position), "an executed entry");
    return { instance: id, position, hash, size };
  }

  /** Lets the stages before execution know that an entry is done with. */
  private consume(handle: InstanceHandle, position: number): void {
    if (this.progress.position(handle.id) >= position) return;
    this.progress.move(handle.id, position);
    this.ordering.onExecuted(handle);
    this.onChanged(handle);
  }

  private scan(block: Block, range: Range): void {
    const token = (this.awaited = {});
    const found = (rows: Row[], more: boolean): void => {
      block.supply(range, rows, more);
      this.release(token);
    };
    this.env.state.scan(range, found, () => {
      if (this.awaited === token) this.abandon();
      this.release(token);
    });
  }

  private release(token: object): void {
    if (this.awaited === token) this.awaited = undefined;
    this.env.wake();
  }

  private close({ block, position, collectors, wishes, bytes }: Work): ExecutedBlock | undefined {
    const { env } = this;
    const { orderHandle } = this.ordering;
    const result = block.close(this.entryOf(orderHandle, position));
    if (!result) return undefined;
    this.consume(orderHandle, position);
    this.history.onBlock(result.statement);
    this.progress.head = result.head;
    this.work = undefined;
    const token = (this.awaited = {});
    env.state.apply(result.rows, () => this.release(token), result.records);
    env.observe({ kind: "block", ...result.statement, commands: result.commands });
    for (const key of result.revoked) env.observe({ kind: "key-revoked", key });
    return { ...result, collectors: [...collectors], wishes, bytes };
  }

  private handle(instance: number): InstanceHandle {
    return defined(this.ordering.handles[instance], "an ordered instance");
  }
}
