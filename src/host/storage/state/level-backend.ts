import { rm } from "node:fs/promises";
import { ClassicLevel, type DatabaseOptions } from "classic-level";
import type { StateView } from "../../../core/snapshot-store.js";
import { ioFailure } from "../../../files/errors.js";
import { StateIndex } from "../../../formats/generated/storage.js";
import { KIB, MIB } from "../../../formats/limits.js";
import { damaged, missing } from "../errors.js";
import type { EventGate } from "../event-gate.js";
import type { FileSystem } from "../file-system.js";
import { INDEX_NAME, type IndexFormat, readIndex, writeIndex } from "../index-file.js";
import type { StagedWrites, StateBackend, WriteList } from "./backend.js";
import { type Level, LevelReader } from "./level-reader.js";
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
const INDEX_OPTIONS = { ...LEVEL_OPTIONS, blockSize: 4 * KIB, maxFileSize: 4 * MIB } as const;

type Options = DatabaseOptions<Buffer, Uint8Array>;

/** One LevelDB database. Installing a snapshot fills a new one, and the index says which is in use. */
class Generation {
  readonly path: string;
  readonly db: Level;
  readonly tidier: LevelTidier;
  /** Open views, and tidying that is under way. */
  users = 0;
  private lastWrite: Promise<void> = Promise.resolve();

  constructor(
    directory: string,
    readonly number: number,
    options: Options,
    tidierOf: (generation: Generation) => LevelTidier,
  ) {
    this.path = `${directory}/${number}`;
    this.db = new ClassicLevel(this.path, options);
    this.tidier = tidierOf(this);
  }

  readonly explain = (error: unknown): Error => {
    const cause = ((error as Error).cause ?? error) as Error;
    return /corruption|does not exist|no such file/i.test(cause.message)
      ? damaged(this.path, cause.message)
      : ioFailure("use", this.path, cause);
  };

  write(writes: Iterable<readonly [string, Uint8Array | undefined]>): Promise<void> {
    return this.inTurn(async () => {
      // A chained batch takes less than half the CPU of an array of operations.
      const batch = this.db.batch();
      for (const [key, value] of writes) {
        if (value) batch.put(Buffer.from(key, "latin1"), value);
        else {
          batch.del(Buffer.from(key, "latin1"));
          this.tidier.noteDeletion(key);
        }
      }
      await batch.write({ sync: true });
    });
  }

  /** Changes no row: no other write comes between looking for a key and deleting it. */
  deleteAbsent(keys: readonly string[]): Promise<void> {
    return this.inTurn(async () => {
      const absent = keys
        .map((key) => Buffer.from(key, "latin1"))
        .filter((key) => this.db.getSync(key) === undefined);
      await this.db.batch(
        absent.map((key) => ({ type: "del", key })),
        { sync: true },
      );
    });
  }

  /** Options are read only at opening. */
  async reopen(): Promise<void> {
    await this.db.close();
    await this.db.open({ ...INSTALLED_OPTIONS, createIfMissing: false });
  }

  async destroy(): Promise<void> {
    await this.db.close();
    await rm(this.path, { recursive: true, force: true });
  }

  private inTurn(write: () => Promise<void>): Promise<void> {
    return (this.lastWrite = this.lastWrite.then(write));
  }
}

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
}

export class LevelBackend implements StateBackend {
  private current: Generation;
  private readonly generations = new Set<Generation>();
  private readonly isNew: boolean;
  private lastNumber: number;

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
    this.current = this.addGeneration(this.lastNumber, {
      ...(options.isIndex ? INDEX_OPTIONS : LEVEL_OPTIONS),
      createIfMissing: this.isNew,
    });
  }

  open(done: () => void): void {
    const { fs, gate, directory } = this.options;
    const { db, number, path, explain } = this.current;
    const removeOthers = async (): Promise<void> => {
      for (const name of fs.list(directory)) {
        if (!isGeneration(name) || name === String(number)) continue;
        await rm(`${directory}/${name}`, { recursive: true, force: true });
      }
    };
    gate.follow(db.open(), explain, () => {
      const tidy = (): void => gate.follow(removeOthers(), explain, done);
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
    const { current } = this;
    // LevelDB may have begun a new log file for this write, and does not sync that file's name.
    gate.follow(current.write(writes), current.explain, () => fs.syncDirectory(current.path, done));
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
    const next = this.addGeneration(++this.lastNumber, options);
    const staged: StagedWrites = {
      write: (rows, written) => gate.follow(next.write(rows), next.explain, written),
      abort: (aborted) => {
        this.retire(next);
        gate.defer(0, aborted);
      },
      commit: (committed) =>
        gate.follow(isIndex ? Promise.resolve() : next.reopen(), next.explain, () =>
          this.saveIndex(next, () => {
            const previous = this.current;
            this.current = next;
            this.retire(previous);
            committed();
          }),
        ),
    };
    gate.follow(next.db.open(), next.explain, () => done(staged));
  }

  private addGeneration(number: number, options: Options): Generation {
    const { directory } = this.options;
    const generation = new Generation(directory, number, options, (own) => this.tidierOf(own));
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
