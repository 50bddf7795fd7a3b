import type { Point } from "../../formats/entry-hash.js";
import type { SnapshotManifest } from "../../formats/generated/snapshot.js";
import type { Env } from "../env.js";
import type { Occasion, SnapshotContents } from "../rules/manifest.js";
import { capture, type Source } from "./capture.js";
import { worthKeeping } from "./schedule.js";

/** A snapshot that this replica has written. */
export interface Written extends Occasion {
  readonly root: Uint8Array;
  readonly manifest: SnapshotManifest;
}

interface Job extends Occasion {
  readonly cursors: readonly Point[];
  readonly source: Source;
}

/** Writes snapshots in the background, one at a time. */
export class SnapshotWriter {
  private waiting: Job[] = [];
  private running: Job | undefined;
  private root: Uint8Array | undefined;
  private floor = 0;

  constructor(
    private readonly env: Env<"crypto" | "snapshots">,
    private readonly written: (snapshot: Written) => void,
  ) {}

  /** Call while the state is at the occasion's height. */
  write(occasion: Occasion, cursors: readonly Point[]): void {
    capture(this.env, (source) => {
      this.waiting.push({ source, ...occasion, cursors });
      this.next();
    });
  }

  /** Gives up snapshots at or below a height. */
  abandon(height: number): void {
    this.floor = Math.max(this.floor, height);
  }

  /** Whether the snapshot at this height is being written, or waits its turn. */
  has(height: number): boolean {
    return this.running?.height === height || this.waiting.some((job) => job.height === height);
  }

  liveChunks(): Uint8Array[] {
    const jobs = this.running ? [this.running, ...this.waiting] : this.waiting;
    return [...jobs.flatMap(({ source }) => source.chunks), ...(this.root ? [this.root] : [])];
  }

  private next(): void {
    const kept = worthKeeping(this.waiting.filter(({ height }) => height > this.floor));
    for (const job of this.waiting) if (!kept.includes(job)) job.source.discard();
    this.waiting = kept;
    if (this.running) return;
    this.running = this.waiting.shift();
    if (this.running) this.run(this.running);
  }

  private run(job: Job): void {
    job.source.write(
      () => job.height > this.floor,
      (contents) => (contents ? this.writeManifest(job, contents) : this.finish()),
    );
  }

  private writeManifest(job: Job, contents: SnapshotContents): void {
    const { height, intervalBytes, forced, cursors } = job;
    const { manifest, encoded, root } = this.env.blockRules.writeManifest(
      height,
      contents,
      cursors,
    );
    this.root = root;
    this.env.snapshots.writeChunk(root, encoded, () => {
      if (height > this.floor) this.written({ height, intervalBytes, forced, root, manifest });
      this.finish();
    });
  }

  private finish(): void {
    this.running = this.root = undefined;
    this.next();
  }
}
