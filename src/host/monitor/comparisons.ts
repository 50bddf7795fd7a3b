import { asBuffer, HASH_BYTES } from "../../formats/bytes.js";
import type { BlockMark, Difference, Health } from "../../formats/generated/health.js";
import type { BlockStatement } from "../../formats/statements.js";

/** A peer that is further behind than this does the comparing itself. */
const MARKS_KEPT = 4096;
/** For each peer: marks of blocks that have not run here yet. */
const EARLY_MARKS_MAX = 256;
/** Enough to tell accidents apart. A liar need not find a collision: it can copy the right mark. */
const MARK_BYTES = 6;

interface Found {
  /** This replica's, of the first block that is known to differ. */
  readonly mark: BlockMark;
  /** The last height at which the digests were seen to differ, if they were. */
  readonly digestsAt: number | undefined;
}

const prefixOf = (hash: Uint8Array): number => asBuffer(hash).readUIntBE(0, MARK_BYTES);

function markOf({ height, digest, resultsRoot }: BlockStatement): BlockMark {
  return { height, digest: prefixOf(digest), results: prefixOf(resultsRoot) };
}

/**
 * Finds the peers that compute blocks differently from this replica. The core notices only when
 * f + 1 of them agree with each other.
 *
 * A block's coordinator gets every replica's execution share, so it sees any difference. Its
 * heartbeats then carry its mark of that block, and thus every pair comes to compare it.
 */
export class Comparisons {
  /** The mark of the last block that it was told of. */
  head: BlockMark = { height: -1, digest: 0 };
  private readonly marks = new Map<number, BlockMark>();
  private readonly early = new Map<number, Map<number, BlockMark>>();
  private readonly found = new Map<number, Found>();
  private readonly runs = new Map<number, number>();

  get differences(): Difference[] {
    return Array.from(this.found, ([peer, { mark, digestsAt }]) => {
      return { peer, mark, resultsOnly: digestsAt === undefined };
    });
  }

  /** The mark of the last block, which may have come from the disk or in a snapshot. */
  headAt(height: number, digest: Uint8Array): BlockMark {
    const mark = { height, digest: prefixOf(digest) };
    if (height !== this.head.height || mark.digest !== this.head.digest) {
      this.startAfresh(height);
      this.advance(mark);
    }
    return this.head;
  }

  onBlock(block: BlockStatement): void {
    if (block.height !== this.head.height + 1) this.startAfresh(block.height);
    this.advance(markOf(block));
  }

  onShare(peer: number, share: BlockStatement): void {
    if (share.digest.length !== HASH_BYTES || share.resultsRoot.length !== HASH_BYTES) return;
    this.compare(peer, markOf(share));
  }

  onHealth(peer: number, { run, head, differences }: Health): void {
    if (this.runs.get(peer) !== run) this.forget(peer);
    this.runs.set(peer, run);
    for (const { mark } of differences) if (mark) this.compare(peer, mark);
    if (head) this.compare(peer, head);
  }

  /** Release 0.1 does not say when it has restarted, so a new connection has to stand for that. */
  onPeerUp(peer: number): void {
    if (!this.runs.has(peer)) this.forget(peer);
  }

  private forget(peer: number): void {
    this.found.delete(peer);
    this.early.delete(peer);
  }

  /** The state was replaced, so what this replica computed before says nothing of it. */
  private startAfresh(height: number): void {
    this.marks.clear();
    this.found.clear();
    for (const marks of this.early.values()) {
      for (const passed of marks.keys()) if (passed < height) marks.delete(passed);
    }
  }

  private advance(mark: BlockMark): void {
    const { height } = (this.head = mark);
    this.marks.set(height, mark).delete(height - MARKS_KEPT);
    for (const [peer, marks] of this.early) {
      const theirs = marks.get(height);
      if (theirs && marks.delete(height)) this.compare(peer, theirs);
    }
  }

  private compare(peer: number, theirs: BlockMark): void {
    const { height } = theirs;
    if (height > this.head.height) {
      const marks = this.early.get(peer) ?? new Map<number, BlockMark>();
      if (marks.size < EARLY_MARKS_MAX) this.early.set(peer, marks.set(height, theirs));
      return;
    }
    const mark = this.marks.get(height);
    if (!mark) return;
    const known = this.found.get(peer);
    const first = known && known.mark.height <= height ? known.mark : mark;
    if (mark.digest !== theirs.digest) {
      this.found.set(peer, { mark: first, digestsAt: Math.max(height, known?.digestsAt ?? 0) });
    } else if (height > (known?.digestsAt ?? Infinity)) {
      // A digest covers all that went before it, so the peer has taken a snapshot's state.
      this.found.delete(peer);
    } else if ((mark.results ?? theirs.results) !== (theirs.results ?? mark.results)) {
      // Later blocks may well agree, but the application has shown that it is not deterministic.
      this.found.set(peer, { mark: first, digestsAt: known?.digestsAt });
    }
  }
}
