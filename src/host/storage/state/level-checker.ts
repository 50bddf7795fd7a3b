/**
 * Checks the tables of an index: all at a start, and then one at a time. The audit reads rows in order,
 * so it cannot see a change to what only a get uses, such as a table's filter.
 */
import { asBuffer } from "../../../formats/bytes.js";
import { KIB } from "../../../formats/limits.js";
import { damaged, missing } from "../errors.js";
import type { Defer, FileSystem } from "../file-system.js";
import { checkTable } from "../table-check.js";
import type { Generation } from "./level-generation.js";

/** A table of 4 MiB takes about 10 ms, so this costs a thousandth of a core. */
const REST_MS = 10_000;
/** An opening writes far less than this to LevelDB's messages. */
const MESSAGES_BYTES = 64 * KIB;

export class LevelChecker {
  private left: string[] = [];

  constructor(
    private readonly fs: FileSystem,
    private readonly defer: Defer,
    private readonly current: () => Generation,
    /** Has another thread check a table first, if there is one. */
    private readonly screen?: (path: string, done: (passed: boolean) => void) => void,
  ) {}

  /** Throws a StorageError for a damaged file, at once or from a callback. */
  start(): void {
    this.checkRecovery();
    for (const path of this.tables()) this.check(path);
    this.defer(REST_MS, () => this.checkNext());
  }

  /** At opening, LevelDB skips what is damaged in its own log, and says so only among its messages. */
  private checkRecovery(): void {
    const { path } = this.current();
    const file = this.fs.open(`${path}/LOG`, "read");
    try {
      const messages = asBuffer(file.read(0, Math.min(file.size(), MESSAGES_BYTES))).toString();
      const [, name, reason] = /\/(\d+\.log): dropping \d+ bytes; (.*)/.exec(messages) ?? [];
      if (name && reason) throw damaged(`${path}/${name}`, reason);
    } finally {
      file.close();
    }
  }

  private checkNext(): void {
    const live = new Set(this.tables());
    this.left = this.left.filter((path) => live.has(path));
    if (this.left.length === 0) this.left = [...live];
    const path = this.left.pop();
    const goOn = (passed: boolean): void => {
      if (path && !passed) this.check(path);
      this.defer(REST_MS, () => this.checkNext());
    };
    if (path && this.screen) this.screen(path, goOn);
    else goOn(false);
  }

  private check(path: string): void {
    try {
      checkTable(this.fs, path);
    } catch (error) {
      // A compaction may have just removed it.
      if (!this.tables().includes(path)) return;
      const { cause } = error as { cause?: NodeJS.ErrnoException };
      throw cause?.code === "ENOENT" ? missing(path) : error;
    }
  }

  /** Those in use. The folder may also hold one that is half written. */
  private tables(): string[] {
    const { db, path } = this.current();
    const lines = db.getProperty("leveldb.sstables").matchAll(/^ (\d+):\d+\[/gm);
    return [...lines].map(([, number = ""]) => `${path}/${number.padStart(6, "0")}.ldb`);
  }
}
