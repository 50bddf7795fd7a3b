import { rm } from "node:fs/promises";
import type { StateView } from "../../../core/snapshot-store.js";
import { StateIndex } from "../../../formats/generated/storage.js";
import { KIB, MIB } from "../../../formats/limits.js";
import { missing } from "../errors.js";
import type { EventGate } from "../event-gate.js";
import type { FileSystem } from "../file-system.js";
import { INDEX_NAME, type IndexFormat, readIndex, writeIndex } from "../index-file.js";
import type { StorageThread } from "../storage-thread.js";
import type { StagedWrites, StateBackend, WriteList } from "./backend.js";
import { LevelChecker } from "./level-checker.js";
import { Generation, type Options } from "./level-generation.js";
import { LevelReader } from "./level-reader.js";
import { LevelRenewal } from "./level-renewal.js";
import { LevelTidier } from "./level-tidier.js";

export const STATE_FORMAT: IndexFormat<StateIndex> = {
  magic: "DSTNYSTA",
  version: 1,
  schema: StateIndex,
};

export const LEVEL_OPTIONS = {
  keyEncoding: "buffer",
  valueEncoding: "buffer",
  // Uncompressed blocks are read in place from the mapped file, so large ones cost reads nothing.
  compression: false,
  blockSize: 64 * KIB,
  // Each full buffer becomes one table, and a compaction maps four to twelve of those at once.
  writeBufferSize: 16 * MIB,
  // LevelDB maps each open table, and mapped pages count as the process's memory. This is the least
  // that it accepts: 64 tables.
  maxOpenFiles: 74,
} as const;

/**
 * Rows that come in key order are never compacted, so their tables keep the write buffer's size.
 * With the usual buffer, one scan of an installed snapshot would leave a gigabyte mapped.
 */
const STAGING_OPTIONS = { ...LEVEL_OPTIONS, writeBufferSize: MIB, createIfMissing: true } as const;

/**
 * An installed snapshot is followed by the log since, as fast as it executes. That fills all twelve
 * tables of a compaction, so they are kept smaller, until the process next starts.
 */
const INSTALLED_OPTIONS = { ...LEVEL_OPTIONS, writeBufferSize: 4 * MIB, maxFileSize: MIB } as const;

/** The index of a logged state has small rows, which come in no order even when it is built. */
export const INDEX_OPTIONS = {
  ...LEVEL_OPTIONS,
  blockSize: 4 * KIB,
  maxFileSize: 4 * MIB,
} as const;

function isGeneration(name: string): boolean {
  return /^\d+$/.test(name);
}

export interface LevelOptions {
  readonly fs: FileSystem;
  readonly gate: EventGate;
  readonly directory: string;
  /** It holds places in the state's log, and not the rows themselves. */
  readonly isIndex?: boolean | undefined;
  /** Begins with an empty database, whatever the folder holds. The switch to it is one step. */
  readonly discard?: boolean | undefined;
  /** One command uses it and throws it away, so it is neither checked nor copied afresh. */
  readonly isScratch?: boolean | undefined;
  /** Makes the writes, if given. */
  readonly thread?: StorageThread | undefined;
}

export class LevelBackend implements StateBackend {
  private current: Generation;
  private readonly generations = new Set<Generation>();
  private readonly isNew: boolean;
  private lastNumber: number;
  /** Those of the database in use. */
  private readonly usual: Options;
  private readonly renewal: LevelRenewal;
  /** Writes and switches, which take turns. The first is under way. */
  private readonly turns: ((end: () => void) => void)[] = [];

  /** Call `open` next, and `close` in the end even if that fails. */
  constructor(
    private readonly options: LevelOptions,
    create: boolean,
  ) {
    const { fs, directory, discard } = options;
    const index = discard ? undefined : readIndex(fs, directory, STATE_FORMAT);
    if (!index && !create && !discard) throw missing(`${directory}/${INDEX_NAME}`);
    this.isNew = !index;
    const numbers = discard ? fs.list(directory).filter(isGeneration).map(Number) : [];
    this.lastNumber = index?.generation ?? Math.max(-1, ...numbers) + 1;
    if (index && !fs.list(directory).includes(String(this.lastNumber))) {
      throw missing(`${directory}/${this.lastNumber}`);
    }
    this.usual = options.isIndex ? INDEX_OPTIONS : LEVEL_OPTIONS;
    this.current = this.addGeneration(this.lastNumber, {
      ...this.usual,
      createIfMissing: this.isNew,
    });
    this.renewal = new LevelRenewal({
      gate: options.gate,
      options: this.usual,
      current: () => this.current,
      begin: (settings) =>
        this.generations.size === 1 ? this.addGeneration(++this.lastNumber, settings) : undefined,
      inTurn: (step) => this.inTurn(step),
      switchTo: (next, done) => this.switchTo(next, done),
      retire: (generation) => this.retire(generation),
    });
  }

  open(done: () => void): void {
    const { fs, gate, directory, isIndex, isScratch, thread } = this.options;
    const { db, number, path, explain } = this.current;
    const removeOthers = async (): Promise<void> => {
      for (const name of fs.list(directory)) {
        if (!isGeneration(name) || name === String(number)) continue;
        await rm(`${directory}/${name}`, { recursive: true, force: true });
      }
    };
    gate.follow(db.open(), explain, () => {
      const screen =
        thread &&
        ((table: string, done: (passed: boolean) => void): void =>
          gate.follow(thread.passes({ kind: "check-table", path: table }), explain, done));
      if (isIndex && !isScratch)
        new LevelChecker(fs, gate.defer, () => this.current, screen).start();
      const tidy = (): void =>
        gate.follow(removeOthers(), explain, () => {
          if (!isScratch) this.renewal.start();
          done();
        });
      if (this.isNew) this.saveIndex(this.current, tidy);
      // At opening LevelDB renames a file, and syncs nothing afterwards.
      else fs.syncDirectory(path, () => fs.syncDirectory(directory, tidy));
    });
  }

  async close(): Promise<void> {
    await Promise.all([...this.generations].map(({ db }) => db.close()));
  }

  get(key: string): Uint8Array | undefined {
    try {
      return this.current.db.getSync(Buffer.from(key, "latin1"));
    } catch (error) {
      throw this.current.explain(error);
    }
  }

  write(writes: WriteList, done: () => void): void {
    const { fs, gate } = this.options;
    this.inTurn((end) => {
      const { current } = this;
      gate.follow(current.write(writes), current.explain, () => {
        if (!this.options.isScratch) this.renewal.noteWrite(writes);
        // LevelDB may have begun a new log file for this write, and does not sync that file's name.
        fs.syncDirectory(current.path, () => {
          end();
          done();
        });
      });
    });
  }

  view(start: string, end: string): StateView {
    const { gate } = this.options;
    const generation = this.current;
    const reader = new LevelReader(generation.db, start, end);
    generation.users++;
    return {
      scan: (range, done) =>
        gate.follow(reader.scan(range), generation.explain, (page) => done(...page)),
      close: () =>
        gate.follow(reader.close(), generation.explain, () => {
          // Only a snapshot reads from the very first key, and it does so once.
          if (start !== "") generation.tidier.noteScan(reader.stretch);
          this.release(generation);
        }),
    };
  }

  stage(done: (staged: StagedWrites) => void): void {
    const { gate, isIndex } = this.options;
    const options = isIndex ? { ...INDEX_OPTIONS, createIfMissing: true } : STAGING_OPTIONS;
    this.renewal.abandon();
    const next = this.addGeneration(++this.lastNumber, options);
    const staged: StagedWrites = {
      write: (rows, written) => gate.follow(next.write(rows), next.explain, written),
      abort: (aborted) => {
        this.retire(next);
        gate.defer(0, aborted);
      },
      commit: (committed) =>
        gate.follow(
          isIndex ? Promise.resolve() : next.reopen(INSTALLED_OPTIONS),
          next.explain,
          () =>
            this.inTurn((end) =>
              this.switchTo(next, () => {
                end();
                committed();
              }),
            ),
        ),
    };
    gate.follow(next.db.open(), next.explain, () => done(staged));
  }

  private inTurn(step: (end: () => void) => void): void {
    const { turns } = this;
    const end = (): void => {
      turns.shift();
      turns[0]?.(end);
    };
    if (turns.push(step) === 1) step(end);
  }

  private switchTo(next: Generation, done: () => void): void {
    this.saveIndex(next, () => {
      const previous = this.current;
      this.current = next;
      this.retire(previous);
      done();
    });
  }

  private addGeneration(number: number, options: Options): Generation {
    const { directory, thread } = this.options;
    const tidierOf = (own: Generation): LevelTidier => this.tidierOf(own);
    const generation = new Generation(directory, number, options, tidierOf, thread);
    this.generations.add(generation);
    return generation;
  }

  private tidierOf(generation: Generation): LevelTidier {
    const { gate } = this.options;
    return new LevelTidier({
      db: generation.db,
      defer: gate.defer,
      deleteAbsent: (keys) => generation.deleteAbsent(keys),
      use: (work, done) => {
        if (generation !== this.current) return;
        generation.users++;
        gate.follow(work(), generation.explain, () => {
          this.release(generation);
          done();
        });
      },
    });
  }

  private release(generation: Generation): void {
    generation.users--;
    this.retire(generation);
  }

  private saveIndex({ path, number }: Generation, done: () => void): void {
    const { fs, directory } = this.options;
    fs.syncDirectory(path, () =>
      writeIndex(fs, directory, STATE_FORMAT, { generation: number }, done),
    );
  }

  private retire(generation: Generation): void {
    if (generation === this.current || generation.users > 0) return;
    const forget = (): void => void this.generations.delete(generation);
    this.options.gate.follow(generation.destroy(), generation.explain, forget);
  }
}
