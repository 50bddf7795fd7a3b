import { assert, defined } from "../../formats/assert.js";
import { NO_BYTES } from "../../formats/bytes.js";
import { encode } from "../../formats/codec.js";
import type { Point } from "../../formats/entry-hash.js";
import { Checkpoint } from "../../formats/generated/checkpoint.js";
import type { Signed } from "../../formats/generated/client.js";
import { CursorRow, ProgressRow } from "../../formats/generated/state.js";
import type { Tree } from "../../formats/merkle.js";
import type { KeyTable } from "./access.js";
import type { BlockResult } from "./block-result.js";
import type { SealedChanges } from "./change-tree.js";
import type { RuleContext } from "./context.js";
import { nextDigest, partedDigest } from "./digest.js";
import { dueCheckpoint, type Head, type Height, heightAt, orderPosition } from "./head.js";
import { longestInterval } from "./manifest.js";
import type { Pooling } from "./pooling.js";
import { plainRecords } from "./records.js";
import { type Pause, RequestRunner } from "./request-runner.js";
import { type GoodAssign, type ParsedRequest, verifyAssign } from "./requests.js";
import {
  CHECKPOINT_ROW,
  cursorRow,
  PROGRESS_ROW,
  type Range,
  type Row,
  type RowReader,
} from "./rows.js";
import type { SessionCache } from "./session-cache.js";
import type { BlockRecords } from "./stream.js";
import { WriteSet } from "./write-set.js";

/** A committed entry, as a block records it. */
export interface ExecutedEntry extends Point {
  readonly instance: number;
  /** The length of its payload. */
  readonly size: number;
}

type Counts = Omit<ProgressRow, "digest" | "history">;

/** The hashing that a block still needs once its requests have run. */
interface Closing {
  changes: SealedChanges | undefined;
  /** Every stored result has its root, and the sessions have been written. */
  finished: boolean;
  tree: Tree | undefined;
}

interface Ending {
  readonly progress: ProgressRow;
  readonly records: BlockRecords | undefined;
}

/**
 * One block being computed: its Assigns, then each slot's requests, then `close`. It only reads the
 * state, so one that is abandoned leaves nothing behind.
 */
export class Block {
  /** The weight of the log up to the last slot that has ended. */
  logBytes: number;
  private readonly height: Height;
  private readonly writeSet: WriteSet;
  private readonly requests: RequestRunner;
  private readonly assigns: GoodAssign[];
  private readonly cursors: Point[];
  /** No log leads to the state before it. In version 2 a snapshot, which is cheap, stands in for one. */
  private readonly isSeeded: boolean;
  /** In the order in which they first moved, which is that of their rows in the digest. */
  private readonly moved = new Set<number>();
  private closing: Closing | undefined;

  constructor(
    private readonly context: RuleContext,
    keys: KeyTable,
    private readonly sessions: SessionCache,
    state: RowReader,
    private readonly before: Head,
    assigns: readonly Signed[],
    private readonly pooling: Pooling | undefined,
  ) {
    const position = orderPosition(before) + 1;
    this.height = heightAt(before, position);
    this.cursors = [...before.cursors];
    sessions.begin(before.digest);
    this.logBytes = before.logBytes + context.constants.entryWeightBytes;
    this.writeSet = new WriteSet(context.constants, state);
    this.requests = new RequestRunner(
      context,
      keys,
      this.writeSet,
      sessions,
      this.height,
      before.sequence,
      pooling,
    );
    const mayBeSeeded = position === 1 && context.constants.stateLog !== undefined;
    this.isSeeded = mayBeSeeded && state.get(PROGRESS_ROW) !== undefined;
    if (position === 1) keys.writeFounders(this.writeSet);
    this.assigns = assigns.flatMap((signed) => verifyAssign(context, signed) ?? []);
    for (const assign of this.assigns) this.requests.assign(assign);
  }

  /** The requests that follow came through this instance. */
  turnTo(instance: number): void {
    this.requests.room.turnTo(instance);
  }

  /** What the block has cost so far. */
  get spent(): number {
    return this.writeSet.meter.spent;
  }

  /**
   * Runs a properly signed request. After a pause call it again, having given `supply` the range if
   * it names one. It pauses between commands once `turnOver` says so, which changes no result.
   */
  run(request: ParsedRequest, turnOver = (): boolean => false): Pause | undefined {
    return this.requests.run(request, turnOver);
  }

  supply(range: Range, rows: Row[], more: boolean): void {
    this.requests.runner.supply(range, rows, more);
  }

  /** All of this slot's requests have run. */
  endSlot(entry: ExecutedEntry): void {
    this.pass(entry);
    this.logBytes += this.context.constants.entryWeightBytes;
  }

  /**
   * Takes the ordering instance's entry. Under a single primary that was also the one slot. It gives
   * nothing while a pool has some of the work: call it again when a job has ended.
   */
  close(order: ExecutedEntry): BlockResult | undefined {
    const { requests } = this;
    const closing = (this.closing ??= this.beginClosing(order));
    if (!closing.finished && requests.leaves.complete) {
      closing.finished = true;
      requests.leaves.buildTree((tree) => (closing.tree = tree));
      requests.finish();
    }
    const { tree, changes } = closing;
    return tree && (changes || !this.writeSet.changes) ? this.result(tree, changes) : undefined;
  }

  private beginClosing(order: ExecutedEntry): Closing {
    const { context, before, height, requests, pooling } = this;
    if (!this.moved.has(order.instance)) this.pass(order);
    requests.leaves.flush();
    const { stateLog } = context.constants;
    const { changes } = this.writeSet;
    const mark = { height, sequence: before.sequence, history: before.history };
    const closing: Closing = { changes: undefined, finished: false, tree: undefined };
    const onSealed = (sealed: SealedChanges): void => void (closing.changes = sealed);
    if (stateLog) changes?.seal(context.crypto.hash, stateLog.leafBytes, mark, pooling, onSealed);
    return closing;
  }

  private result(tree: Tree, changes: SealedChanges | undefined): BlockResult {
    const { context, before, height, writeSet, requests, cursors } = this;
    for (const instance of this.moved) {
      writeSet.set(cursorRow(instance), encode(CursorRow, this.cursorOf(instance)));
    }
    const checkpoint = dueCheckpoint(context, before.checkpoint, height, cursors);
    if (checkpoint) writeSet.set(CHECKPOINT_ROW, encode(Checkpoint, checkpoint));

    const { logBytes } = this;
    const { sequence, answers, commands, access } = requests;
    const { progress, records } = changes
      ? this.logProgress({ height, sequence, logBytes, resultsRoot: tree.root }, changes)
      : this.plainProgress({ height, sequence, logBytes, resultsRoot: NO_BYTES });
    const { digest } = progress;
    this.sessions.end(digest);
    const { snapshotLogBytes } = context.rules;
    const intervalBytes = longestInterval(snapshotLogBytes, before.logBytes, logBytes);
    return {
      head: { ...progress, height, cursors, checkpoint: checkpoint ?? before.checkpoint },
      statement: { height, resultsRoot: tree.root, digest },
      answers,
      tree,
      commands,
      costs: requests.costs,
      rows: writeSet.writes,
      records,
      assigns: this.assigns,
      revoked: access.revoked,
      checkpoint,
      occasion: { height, intervalBytes, forced: access.snapshotWanted || this.isSeeded },
    };
  }

  /** Version 1: the digest folds in the block's rows. */
  private plainProgress(counts: Counts): Ending {
    const { context, before, writeSet } = this;
    const { constants, crypto } = context;
    const digest = nextDigest(constants, crypto.hash, before.digest, writeSet.writes);
    const progress = { ...counts, digest, history: NO_BYTES };
    writeSet.set(PROGRESS_ROW, encode(ProgressRow, progress));
    return { progress, records: undefined };
  }

  /** Version 2: the block becomes records of the state's log, and the digest has parts. */
  private logProgress(counts: Counts, changes: SealedChanges): Ending {
    const { context, before, writeSet } = this;
    const { hash } = context.crypto;
    const { history } = changes;
    const rows = plainRecords(writeSet.writes);
    const inputs = [...this.moved].map((instance) => ({ instance, ...this.cursorOf(instance) }));
    const digest = partedDigest(hash, { before, inputs, history, engineRecords: rows });
    const progress = { ...counts, digest, history };
    const row = encode(ProgressRow, progress);
    writeSet.set(PROGRESS_ROW, row);
    const engine = [rows, plainRecords([[PROGRESS_ROW, row]])];
    const idle = this.requests.answers.length === 0;
    return { progress, records: { records: [engine, [changes.records]], idle } };
  }

  private pass({ instance, position, hash, size }: ExecutedEntry): void {
    assert(position === this.cursorOf(instance).position + 1, "no slot is skipped or run twice");
    this.cursors[instance] = { position, hash };
    this.moved.add(instance);
    this.logBytes += size;
  }

  private cursorOf(instance: number): Point {
    return defined(this.cursors[instance], "a cursor");
  }
}
