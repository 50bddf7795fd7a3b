import fs from "node:fs";
import { canSyncDirectories } from "../../files/directory-sync.js";
import { attempt, ioFailure } from "../../files/errors.js";
import { Syncer } from "../../files/syncer.js";
import { KIB } from "../../formats/limits.js";
import type { EventGate } from "./event-gate.js";
import type { File, FileSystem } from "./file-system.js";

const FLAGS = { read: "r", write: "r+", create: "w+" } as const;
/** The disk takes long enough over more than this for other work to be done meanwhile. */
const SMALL_SYNC_BYTES_MAX = 128 * KIB;
/** A smaller write costs less than its hand-over. */
const LATE_WRITE_BYTES_MIN = 32 * KIB;

interface Write {
  readonly offset: number;
  readonly parts: readonly Uint8Array[];
  readonly length: number;
}

export class NodeFileSystem implements FileSystem {
  private readonly descriptors = new Set<number>();

  /** With `threaded`, syncs and the large writes before them go to Node's thread pool. */
  constructor(
    private readonly gate: EventGate,
    private readonly threaded = false,
  ) {}

  open(path: string, mode: keyof typeof FLAGS): File {
    const fd = attempt("open", path, () => fs.openSync(path, FLAGS[mode], 0o600));
    this.descriptors.add(fd);
    const syncer = new Syncer();
    let unsyncedBytes = 0;
    /** A write that waits to go with the next sync, or is on its way. */
    let late: Write | undefined;
    /** Whatever else is done to the file must find that write there. Making it twice does no harm. */
    const use = <T>(what: string, work: () => T): T => {
      const write = late;
      late = undefined;
      if (write) attempt("write", path, () => writeFully(fd, write));
      return attempt(what, path, work);
    };
    return {
      size: () => use("measure", () => fs.fstatSync(fd).size),
      read: (offset, length) => use("read", () => readFully(fd, offset, length)),
      write: (offset, parts) => {
        const write = { offset, parts, length: parts.reduce((sum, part) => sum + part.length, 0) };
        const waits = this.threaded && write.length >= LATE_WRITE_BYTES_MIN;
        use("write", () => (waits ? (late = write) : writeFully(fd, write)));
        unsyncedBytes += write.length;
      },
      truncate: (size) => use("truncate", () => fs.ftruncateSync(fd, size)),
      sync: (done, undo) => {
        const pooled = this.threaded || unsyncedBytes > SMALL_SYNC_BYTES_MAX;
        const sync = (): void =>
          this.sync(pooled ? fs.fdatasync : syncer.sync, fd, path, done, undo);
        unsyncedBytes = 0;
        const write = late;
        if (!write) return sync();
        const finish = this.gate.begin();
        fs.writev(fd, write.parts, write.offset, (error, written) =>
          finish(() => {
            // One that failed or fell short is made again here, which ends it or gives the reason.
            if (late === write && !error && written === write.length) late = undefined;
            use("sync", sync);
          }),
        );
      },
      close: () => use("close", () => this.close(fd, path)),
    };
  }

  list(directory: string): string[] {
    return attempt("list", directory, () => fs.readdirSync(directory));
  }

  rename(from: string, to: string): void {
    attempt("rename", from, () => fs.renameSync(from, to));
  }

  remove(path: string): void {
    attempt("remove", path, () => fs.rmSync(path, { force: true }));
  }

  syncDirectory(directory: string, done: () => void): void {
    if (!canSyncDirectories()) return this.gate.defer(0, done);
    const fd = attempt("open", directory, () => fs.openSync(directory, "r"));
    this.descriptors.add(fd);
    this.sync(fs.fsync, fd, directory, () => {
      this.close(fd, directory);
      done();
    });
  }

  /** Closes whatever is still open. The gate must have been shut first. */
  closeAll(): void {
    for (const fd of this.descriptors) fs.closeSync(fd);
    this.descriptors.clear();
  }

  private close(fd: number, path: string): void {
    if (this.descriptors.delete(fd)) attempt("close", path, () => fs.closeSync(fd));
  }

  /** Never retried: after a failure the kernel forgets the pages, and a second sync succeeds. */
  private sync(
    call: (fd: number, callback: fs.NoParamCallback) => void,
    fd: number,
    path: string,
    done: () => void,
    undo?: () => void,
  ): void {
    const finish = this.gate.begin();
    call(fd, (error) => {
      if (!error) return finish(done);
      try {
        undo?.();
      } catch {
        // The failed sync is the error to report.
      }
      finish(() => {
        throw ioFailure("sync", path, error);
      });
    });
  }
}

function readFully(fd: number, offset: number, length: number): Uint8Array {
  const bytes = Buffer.allocUnsafe(length);
  let filled = 0;
  while (filled < length) {
    const count = fs.readSync(fd, bytes, filled, length - filled, offset + filled);
    if (count === 0) return bytes.subarray(0, filled);
    filled += count;
  }
  return bytes;
}

function writeFully(fd: number, { offset, parts, length }: Write): void {
  let written = fs.writevSync(fd, parts, offset);
  if (written === length) return;
  // A short write gives no reason. Writing the rest either succeeds or does.
  const whole = Buffer.concat(parts);
  while (written < length) {
    const count = fs.writeSync(fd, whole, written, length - written, offset + written);
    if (count === 0) throw new Error(`short write, ${written} of ${length} bytes`);
    written += count;
  }
}
