import { defined } from "../formats/assert.js";
import type { Point } from "../formats/entry-hash.js";
import { MIB, PAYLOAD_BYTES_MAX } from "../formats/limits.js";
import type { Stored } from "./chain.js";
import type { HostedInstance } from "./consensus/hosted-instance.js";
import type { Env } from "./env.js";

/** Waste below this, or below half of `snapshotLogBytes`, is not worth a compaction. */
const SLACK_BYTES_MAX = 32 * MIB;
/** What one tick copies when nothing else is written. */
const STEP_BYTES = MIB;
/** The disk may be behind by a full pipeline in every instance, and by so many more for fetches. */
const SPARE_PIPELINES = 2;

interface Compaction {
  /** Every payload below this is copied, if it is still needed. */
  readonly cut: number;
  readonly moves: Map<number, number>;
  left: Stored[];
  /** Where the journal ended after the last step. */
  end: number;
}

/**
 * Bounds the journal, which can only lose its beginning.
 *
 * A snapshot frees the entries that it covers. But a faulty leader can have much else written, which
 * no block counts toward a snapshot: rival payloads, and the records of view changes. And one old
 * payload that is still needed keeps all that follows it. So when less than half of the journal is
 * needed, that part is copied to the end and the rest goes. Copying costs less than the waste did.
 *
 * Nothing refers to the copies until the last step, which is one event. A crash before that only
 * leaves more waste.
 */
export class Compactor {
  private start: number;
  /** The records that `release` last wrote, which the next must write again. */
  private savedBytes = 0;
  /** The journal is not weighed again until it ends here. */
  private weighAt = 0;
  private compaction: Compaction | undefined;

  /** `saveOthers` persists again all that lies outside the instances. */
  constructor(
    private readonly env: Env<"journal" | "snapshots">,
    private readonly handles: readonly HostedInstance[],
    private readonly saveOthers: () => void,
  ) {
    this.start = env.journal.start();
  }

  /** The others commit faster than this disk writes, and what waits for it fills memory. */
  get diskBehind(): boolean {
    const { journal, rules } = this.env;
    const pipelines = this.handles.length + SPARE_PIPELINES;
    return journal.unsyncedBytes() > pipelines * rules.pipelineDepth * PAYLOAD_BYTES_MAX;
  }

  /** D7 (windows): drops each instance's entries up to a snapshot's cursor. */
  trim(cursors: readonly Point[]): void {
    this.release(({ id, chain }) => chain.rebase(defined(cursors[id], "a snapshot's cursor")));
    if (this.compaction) this.compaction.left = this.uncopied(this.compaction);
    this.env.count("log-trimmed");
  }

  tick(): void {
    if (!this.compaction && this.isWasteful()) {
      const cut = this.env.journal.end();
      const moves = new Map<number, number>();
      this.compaction = { cut, moves, left: this.uncopied({ cut, moves }), end: cut };
    }
    if (this.compaction) this.step(this.compaction);
  }

  private isWasteful(): boolean {
    const { journal, rules } = this.env;
    const end = journal.end();
    if (end < this.weighAt) return false;
    const slackBytes = Math.min(rules.snapshotLogBytes / 2, SLACK_BYTES_MAX);
    const neededBytes = this.stored().reduce((sum, one) => sum + this.weight(one), this.savedBytes);
    const limit = this.start + 2 * neededBytes + slackBytes;
    this.weighAt = Math.max(limit, end + slackBytes / 8);
    return end > limit;
  }

  /** Copies twice as fast as the journal otherwise grows, so that no peer can outrun it. */
  private step(compaction: Compaction): void {
    const { journal } = this.env;
    const { moves, left } = compaction;
    let bytes = 2 * (journal.end() - compaction.end);
    if (journal.unsyncedBytes() < STEP_BYTES) bytes += STEP_BYTES;
    for (let next; bytes > 0 && (next = left.pop()); bytes -= this.weight(next)) {
      moves.set(next.location, journal.appendPayload(journal.readPayload(next.location)));
    }
    compaction.end = journal.end();
    if (left.length > 0) return;
    this.compaction = undefined;
    this.release(({ chain, instance }) => {
      chain.relocate(moves);
      instance.uncommitted?.relocate(moves);
    });
    this.env.count("log-compacted");
  }

  /** Changes each instance, writes all state again, and lets go of what then lies before it. */
  private release(change: (handle: HostedInstance) => void): void {
    const { journal } = this.env;
    const end = journal.end();
    let oldest = end;
    for (const handle of this.handles) {
      change(handle);
      handle.instance.save();
      oldest = Math.min(oldest, handle.chain.oldestLocation());
      for (const { location, size } of handle.instance.uncommitted?.stored() ?? []) {
        if (size > 0) oldest = Math.min(oldest, location);
      }
    }
    this.saveOthers();
    // What a block came to must stay on record for as long as a start would run it again.
    this.env.snapshots.state.flush(() => journal.trim(oldest));
    this.start = oldest;
    this.savedBytes = journal.end() - end;
    this.weighAt = 0;
  }

  private stored(): Stored[] {
    return this.handles.flatMap(({ chain, instance }) =>
      chain.stored().concat(instance.uncommitted?.stored() ?? []),
    );
  }

  /** Newest first. */
  private uncopied({ cut, moves }: Pick<Compaction, "cut" | "moves">): Stored[] {
    return this.stored()
      .filter(({ location, size }) => size > 0 && location < cut && !moves.has(location))
      .sort((a, b) => b.location - a.location);
  }

  /** As toward a snapshot, which allows for the records that go with an entry. */
  private weight({ size }: Stored): number {
    return size + this.env.blockRules.constants.entryWeightBytes;
  }
}
