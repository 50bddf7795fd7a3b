import type { Point } from "../../formats/entry-hash.js";
import type { SnapshotManifest } from "../../formats/generated/snapshot.js";
import { MIB } from "../../formats/limits.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Head } from "../rules/head.js";
import { cursorsOf } from "../rules/manifest.js";

/** After a start, peers get this long to be heard. */
const START_TICKS = 2 * TICKS_PER_TIMEOUT;
/** The log is kept for a lagging peer until it has made no progress for this long. */
const IDLE_TICKS = 20 * TICKS_PER_TIMEOUT;
/** A faulty peer can feign progress, so it is never kept for longer than this. */
const WAIT_TICKS_MAX = 120 * TICKS_PER_TIMEOUT;
/**
 * Nor while the log grows by more than so many snapshots, each counted as at least so large. A peer
 * that takes longer over one snapshot is slower than the cluster, and no log would bring it level.
 */
const WAIT_SNAPSHOTS_MAX = 4;
const SNAPSHOT_BYTES_MIN = 64 * MIB;
const WAITING_MAX = 64;

interface Waiting {
  readonly height: number;
  readonly cursors: readonly Point[];
  readonly since: number;
  /** How far the log's weight may grow meanwhile, and what it was when the wait began. */
  readonly growthBytesMax: number;
  logBytes?: number;
}

/**
 * Decides when the log below a certified snapshot goes. A peer that is fetching a snapshot needs
 * the log after it; without that it would fetch one snapshot after another and never catch up.
 */
export class Trimmer {
  private readonly waiting: Waiting[] = [];
  private readonly peers = new Map<number, { height: number; progressAt: number }>();
  private added = 0;

  constructor(
    private readonly env: Env<"snapshots">,
    private readonly trim: (cursors: readonly Point[]) => void,
  ) {}

  /** A certified snapshot is durable. */
  add(manifest: SnapshotManifest): void {
    const { height, bytes } = manifest;
    if (height <= this.added) return;
    this.added = height;
    if (this.waiting.length === WAITING_MAX) this.waiting.pop();
    const growthBytesMax = WAIT_SNAPSHOTS_MAX * Math.max(bytes, SNAPSHOT_BYTES_MIN);
    const cursors = cursorsOf(manifest);
    this.waiting.push({ height, cursors, since: this.env.ticks, growthBytesMax });
  }

  noteHeight(peer: number, height: number): void {
    if (this.peers.get(peer)?.height === height) return;
    this.peers.set(peer, { height, progressAt: this.env.ticks });
  }

  noteFetch(peer: number): void {
    const height = this.peers.get(peer)?.height ?? 0;
    this.peers.set(peer, { height, progressAt: this.env.ticks });
  }

  tick({ height, logBytes }: Head): void {
    if (this.env.ticks < START_TICKS) return;
    const last = this.waiting.findLastIndex((waiting) => {
      if (waiting.height > height) return false;
      waiting.logBytes ??= logBytes;
      return logBytes - waiting.logBytes > waiting.growthBytesMax || !this.isNeeded(waiting);
    });
    const due = this.waiting.splice(0, last + 1).at(-1);
    // A restart replays the log onto the durable state, so that must have reached the snapshot.
    if (due) this.env.snapshots.state.flush(() => this.trim(due.cursors));
  }

  private isNeeded({ height, since }: Waiting): boolean {
    const { env } = this;
    if (env.ticks - since >= WAIT_TICKS_MAX) return false;
    for (const [peer, known] of this.peers) {
      if (known.height >= height || !env.heard(peer)) continue;
      if (env.ticks - Math.max(since, known.progressAt) < IDLE_TICKS) return true;
    }
    return false;
  }
}
