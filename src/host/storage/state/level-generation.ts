import { rm } from "node:fs/promises";
import { ClassicLevel, type DatabaseOptions } from "classic-level";
import { APPLICATION_PREFIX } from "../../../core/rules/rows.js";
import { ioFailure } from "../../../files/errors.js";
import { damaged } from "../errors.js";
import type { StorageThread } from "../storage-thread.js";
import { Joined, type WriteList } from "./backend.js";
import type { Level } from "./level-reader.js";
import type { LevelTidier } from "./level-tidier.js";
import { PackedRows } from "./packed-rows.js";

/** One deleted row in this many is read, to learn its size. */
const WEIGH_ONE_IN = 32;
/** What LevelDB adds to a row or a tombstone in a table. */
const ROW_OVERHEAD_BYTES = 12;

export type Options = DatabaseOptions<Buffer, Uint8Array>;

/** One LevelDB database. An installation or a renewal fills a new one; the index says which is in use. */
export class Generation {
  readonly path: string;
  readonly db: Level;
  readonly tidier: LevelTidier;
  /** Open views, and tidying or copying that is under way. */
  users = 0;
  /** About what the application's rows that were deleted since it was opened take, with tombstones. */
  deletedBytes = 0;
  private lastWrite: Promise<void> = Promise.resolve();

  constructor(
    directory: string,
    readonly number: number,
    options: Options,
    tidierOf: (generation: Generation) => LevelTidier,
    private readonly thread: StorageThread | undefined,
  ) {
    this.path = `${directory}/${number}`;
    this.db = new ClassicLevel(this.path, { ...options, multithreading: thread !== undefined });
    this.tidier = tidierOf(this);
  }

  readonly explain = (error: unknown): Error => {
    const cause = ((error as Error).cause ?? error) as Error;
    return /corruption|does not exist|no such file/i.test(cause.message)
      ? damaged(this.path, cause.message)
      : ioFailure("use", this.path, cause);
  };

  write(writes: WriteList): Promise<void> {
    const { thread } = this;
    return this.inTurn(() =>
      thread
        ? thread.write(this.path, this.pack(writes))
        : this.batchOf(writes).write({ sync: true }),
    );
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
  async reopen(options: Options): Promise<void> {
    await this.db.close();
    await this.db.open({
      ...options,
      createIfMissing: false,
      multithreading: this.thread !== undefined,
    });
  }

  async destroy(): Promise<void> {
    await this.db.close();
    await rm(this.path, { recursive: true, force: true });
  }

  /**
   * A chained batch takes less than half the CPU of an array of operations. The loop is in no closure,
   * since V8 drops a dead closure's compiled code at each full collection.
   */
  private batchOf(writes: WriteList): ReturnType<Level["batch"]> {
    const batch = this.db.batch();
    for (const [key, value] of writes) this.add(batch, key, value);
    return batch;
  }

  private add(batch: ReturnType<Level["batch"]>, key: string, value: Uint8Array | undefined): void {
    if (value) return void batch.put(Buffer.from(key, "latin1"), value);
    batch.del(Buffer.from(key, "latin1"));
    this.noteDeletion(key);
  }

  private pack(writes: WriteList): Uint8Array[] {
    return (writes instanceof Joined ? writes.parts : [writes]).map((part) => {
      const packed = part instanceof PackedRows ? part : new PackedRows();
      if (packed !== part) for (const row of part) packed.set(row[0], row[1]);
      for (const key of packed.deletedKeys()) this.noteDeletion(key);
      return packed.bytes;
    });
  }

  /** The engine's own rows come and go under any load, and ordinary compactions keep up with them. */
  private noteDeletion(key: string): void {
    this.tidier.noteDeletion(key);
    if (key[0] !== APPLICATION_PREFIX) return;
    this.deletedBytes += 2 * (key.length + ROW_OVERHEAD_BYTES);
    if (Math.random() * WEIGH_ONE_IN >= 1) return;
    this.deletedBytes += WEIGH_ONE_IN * (this.db.getSync(Buffer.from(key, "latin1"))?.length ?? 0);
  }

  private inTurn(write: () => Promise<void>): Promise<void> {
    return (this.lastWrite = this.lastWrite.then(write));
  }
}
