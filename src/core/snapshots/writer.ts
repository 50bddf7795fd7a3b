import type { Point } from "../../formats/entry-hash.js";
import type { SnapshotManifest } from "../../formats/generated/snapshot.js";
import { MIB } from "../../formats/limits.js";
import type { Env } from "../env.js";
import { CHUNKS_MAX, type Occasion } from "../rules/manifest.js";
import { KEYS_END, type StateView } from "../snapshot-store.js";
import { worthKeeping } from "./schedule.js";

const PAGE = { end: KEYS_END, rowsMax: 8192, bytesMax: 2 * MIB };
/** The next page is read while at most this many chunks are on their way to the disk. */
const WRITES_MAX = 4;

/** A snapshot that this replica has written. */
export interface Written extends Occasion {
  readonly root: Uint8Array;
  readonly manifest: SnapshotManifest;
}

interface Job extends Occasion {
  readonly cursors: readonly Point[];
  readonly view: StateView;
  readonly chunks: Uint8Array[];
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
    this.env.snapshots.state.freeze((view) => {
      this.waiting.push({ view, chunks: [], ...occasion, cursors });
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
    return [...(this.running?.chunks ?? []), ...(this.root ? [this.root] : [])];
  }

  private next(): void {
    const kept = worthKeeping(this.waiting.filter(({ height }) => height > this.floor));
    for (const job of this.waiting) if (!kept.includes(job)) job.view.close();
    this.waiting = kept;
    if (this.running) return;
    this.running = this.waiting.shift();
    if (this.running) this.run(this.running);
  }

  private run(job: Job): void {
    const { blockRules, crypto, snapshots } = this.env;
    let start: string | undefined = "";
    let scanning = false;
    let writes = 0;

    const cutter = blockRules.chunkCutter((chunk) => {
      const hash = crypto.hash(chunk);
      job.chunks.push(hash);
      writes++;
      snapshots.writeChunk(hash, chunk, () => {
        writes--;
        step();
      });
    });

    const step = (): void => {
      if (scanning || writes > WRITES_MAX) return;
      const wanted = job.height > this.floor && job.chunks.length <= CHUNKS_MAX;
      if (wanted && start !== undefined) {
        scanning = true;
        job.view.scan({ start, ...PAGE }, (rows, more) => {
          scanning = false;
          for (const row of rows) cutter.add(row);
          const last = rows.at(-1);
          start = more && last ? `${last[0]}\0` : undefined;
          if (!more) cutter.cut();
          step();
        });
      } else if (writes === 0) {
        job.view.close();
        if (wanted) this.writeManifest(job, cutter.bytes);
        else this.finish();
      }
    };
    step();
  }

  private writeManifest(job: Job, bytes: number): void {
    const { height, intervalBytes, forced, chunks, cursors } = job;
    const { manifest, encoded, root } = this.env.blockRules.writeManifest(
      { height, bytes, chunks },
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
