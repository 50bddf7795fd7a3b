import fs from "node:fs";

/** A sync that takes longer is worth the two wake-ups that Node's thread pool costs. */
const QUICK_MS = 1;
/** How long a quick sync stands for the disk. */
const PROOF_MS = 1000;
/** What slow syncs may cost the event loop, beyond what quick ones make up for. */
const OVERRUN_MS_MAX = 20;
/** The pool then has the syncs for this many times as long. */
const REST_FACTOR = 50;

/**
 * Syncs one file's small writes: on this thread while the disk is quick, which halves their time and
 * their CPU, and otherwise in the thread pool.
 */
export class Syncer {
  private quickUntilMs = -Infinity;
  private restUntilMs = -Infinity;
  private overrunMs = 0;

  constructor(private readonly nowMs: () => number = () => performance.now()) {}

  /** As `fs.fdatasync`. */
  readonly sync = (fd: number, done: fs.NoParamCallback): void => {
    const startMs = this.nowMs();
    if (startMs < this.quickUntilMs) return this.syncHere(fd, startMs, done);
    fs.fdatasync(fd, (error) => {
      const endMs = this.nowMs();
      if (endMs - startMs < QUICK_MS && endMs >= this.restUntilMs)
        this.quickUntilMs = endMs + PROOF_MS;
      done(error);
    });
  };

  private syncHere(fd: number, startMs: number, done: fs.NoParamCallback): void {
    let failure: Error | null = null;
    try {
      fs.fdatasyncSync(fd);
    } catch (error) {
      failure = error as Error;
    }
    const endMs = this.nowMs();
    this.overrunMs = Math.max(0, this.overrunMs + endMs - startMs - QUICK_MS);
    this.quickUntilMs = endMs + PROOF_MS;
    if (this.overrunMs > OVERRUN_MS_MAX) {
      this.restUntilMs = endMs + REST_FACTOR * this.overrunMs;
      this.quickUntilMs = -Infinity;
      this.overrunMs = 0;
    }
    process.nextTick(done, failure);
  }
}
