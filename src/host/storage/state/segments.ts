import { defined } from "../../../formats/assert.js";
import { toKey } from "../../../formats/bytes.js";
import type { Hash } from "../../../formats/signed-bytes.js";

/** The files that hold sealed segments, each named by its hash. */
export interface SegmentFiles {
  hasChunk(hash: Uint8Array): boolean;
  /** Checks the hash. A damaged file is reported, and is absent from then on. */
  readChunk(hash: Uint8Array): Uint8Array | undefined;
  /** Checks nothing, and may give less than was asked for. */
  readPart(hash: Uint8Array, offset: number, length: number): Uint8Array | undefined;
  writeChunk(hash: Uint8Array, data: Uint8Array, done: () => void): void;
  /** Makes the names of the files that have been written durable. */
  syncNames(done: () => void): void;
}

/** Execution waits while this many are on their way to the disk. */
const UNWRITTEN_MAX = 16;

/** Sealed segments, on the disk or on their way there. */
export class Segments {
  /** By hash, as a key. */
  private readonly unwritten = new Map<string, { data: Uint8Array; waiting: (() => void)[] }>();
  private namesOwed = false;

  /** `onWritten` is called each time one reaches the disk. */
  constructor(
    private readonly files: SegmentFiles,
    private readonly hash: Hash,
    private readonly onWritten: () => void,
  ) {}

  get backlogged(): boolean {
    return this.unwritten.size >= UNWRITTEN_MAX;
  }

  /** Gives its hash. */
  add(data: Uint8Array, hash = this.hash(data)): Uint8Array {
    const key = toKey(hash);
    if (this.unwritten.has(key)) return hash;
    this.unwritten.set(key, { data, waiting: [] });
    this.files.writeChunk(hash, data, () => {
      const { waiting } = defined(this.unwritten.get(key), "a segment being written");
      this.unwritten.delete(key);
      this.namesOwed = true;
      for (const written of waiting) written();
      this.onWritten();
    });
    return hash;
  }

  has(hash: Uint8Array): boolean {
    return this.files.hasChunk(hash) || this.unwritten.has(toKey(hash));
  }

  read(hash: Uint8Array): Uint8Array | undefined {
    return this.unwritten.get(toKey(hash))?.data ?? this.files.readChunk(hash);
  }

  readPart(hash: Uint8Array, offset: number, length: number): Uint8Array | undefined {
    const data = this.unwritten.size > 0 ? this.unwritten.get(toKey(hash))?.data : undefined;
    return data?.subarray(offset, offset + length) ?? this.files.readPart(hash, offset, length);
  }

  /** Calls back, perhaps at once, when there is no backlog. */
  whenRoom(done: () => void): void {
    const [oldest] = this.unwritten.values();
    if (oldest && this.backlogged) oldest.waiting.push(() => this.whenRoom(done));
    else done();
  }

  /** Calls back, perhaps at once, when all that were added so far are durable. One at a time. */
  sync(done: () => void): void {
    let left = this.unwritten.size + 1;
    const step = (): void => {
      if (--left > 0) return;
      if (!this.namesOwed) return done();
      this.namesOwed = false;
      this.files.syncNames(done);
    };
    for (const { waiting } of this.unwritten.values()) waiting.push(step);
    step();
  }
}
