/** ThreshSign's counters on disk: one small write and one sync per save. */
import { fdatasync, type NoParamCallback, writeSync } from "node:fs";
import { type FileHandle, open, rename } from "node:fs/promises";
import { join } from "node:path";
import { tryLock } from "fs-native-extensions";
import { PIPELINE_DEPTH_MAX } from "../formats/limits.js";
import { decodeFile, encodeFile, encodeSave, SECTOR_BYTES, sectorsFor } from "./counter-format.js";
import { type CounterRecord, Counters, type CounterStore } from "./counters.js";

export const COUNTER_FILE = "counters";
/** Saves between two rewrites. The room is written ahead, so a sync has no metadata to flush. */
const BLANK_SECTORS = 2048;

/** The contents of a new signer's file. Only the making of its key may write this. */
export function zeroCounterFile(owner: Uint8Array): Uint8Array {
  return encodeFile(owner, [], 0);
}

export interface CounterFileOptions {
  readonly dir: string;
  /** The signer's public key. */
  readonly owner: Uint8Array;
  /** A write or sync failed. The store never answers again, so its process must stop. */
  readonly onFailure: (error: Error) => void;
  /** In place of `fs.fdatasync`. */
  readonly sync?: (fd: number, done: NoParamCallback) => void;
  readonly blankSectors?: number;
}

export class CounterFile implements CounterStore {
  /** Why the state could not be loaded. A damaged file is left as it is. */
  loss: string | undefined;
  readonly #options: CounterFileOptions;
  readonly #path: string;
  readonly #lock: FileHandle;
  #records: CounterRecord[] | undefined;
  #file: FileHandle | undefined;
  #nextSector = 0;
  #sectors = 0;
  #lastSave: Promise<void> = Promise.resolve();
  #closed = false;

  private constructor(options: CounterFileOptions, lock: FileHandle) {
    this.#options = options;
    this.#path = join(options.dir, COUNTER_FILE);
    this.#lock = lock;
  }

  /** Refuses a directory that another signer has open, and a newer format. */
  static async open(options: CounterFileOptions): Promise<CounterFile> {
    const store = new CounterFile(options, await open(join(options.dir, "lock"), "a", 0o600));
    try {
      store.#hold(store.#lock);
      await store.#recover();
      return store;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** The counters are locked too, so that deleting the lock file lets no second signer in. */
  #hold({ fd }: FileHandle): void {
    if (tryLock(fd)) return;
    const { dir } = this.#options;
    throw new Error(`${dir} is in use by another signer or replica. Stop that one first.`);
  }

  async #read(): Promise<Buffer | undefined> {
    const file = await open(this.#path, "r+").catch((error: NodeJS.ErrnoException) => {
      if (error.code !== "ENOENT") throw error;
    });
    if (!file) return undefined;
    try {
      this.#hold(file);
      return await file.readFile();
    } finally {
      await file.close();
    }
  }

  async #recover(): Promise<void> {
    const bytes = await this.#read();
    const decoded = bytes ? decodeFile(this.#options.owner, bytes) : undefined;
    if (decoded?.kind === "newer") {
      throw new Error(
        `${this.#path} is signer state version ${decoded.version}, and this program reads up to ` +
          `version ${decoded.known}. Upgrade destiny-bft.`,
      );
    }
    if (decoded?.kind !== "records") {
      this.loss = `${this.#path} cannot be used: ${decoded?.how ?? "it is missing"}`;
      return;
    }
    const counters = new Counters(PIPELINE_DEPTH_MAX);
    for (const record of decoded.records) counters.apply(record);
    this.#records = counters.compacted();
    // What a killed process wrote may be only in the page cache, and its shares can be repeated.
    await this.#rewrite(this.#records).catch((cause: Error) => {
      throw this.#writeFailure(cause);
    });
  }

  #writeFailure(cause: Error): Error {
    const advice = "Make room or mend the disk, then start again.";
    return new Error(`Cannot write ${this.#path}: ${cause.message}. ${advice}`, { cause });
  }

  load(): CounterRecord[] | undefined {
    return this.#records;
  }

  save(
    records: readonly CounterRecord[],
    compacted: () => CounterRecord[],
    done: () => void,
  ): void {
    if (this.#closed) return;
    this.#lastSave = this.#write(records, compacted).then(
      // From the next tick, a throw in `done` is an uncaught exception and not a failed write.
      () => process.nextTick(() => this.#closed || done()),
      (cause: Error) => this.#options.onFailure(this.#writeFailure(cause)),
    );
  }

  async #write(records: readonly CounterRecord[], compacted: () => CounterRecord[]): Promise<void> {
    if (records.length === 0) return;
    if (this.#file === undefined) throw new Error("its state is lost");
    if (this.#nextSector + sectorsFor(records) > this.#sectors) return this.#rewrite(compacted());
    const { fd } = this.#file;
    const bytes = encodeSave(records, this.#nextSector);
    // This only copies to the page cache, and lets the sync start before the caller begins signing.
    const written = writeSync(fd, bytes, 0, bytes.length, this.#nextSector * SECTOR_BYTES);
    if (written < bytes.length) throw new Error(`only ${written} of ${bytes.length} bytes fit`);
    this.#nextSector += sectorsFor(records);
    const { sync = fdatasync } = this.#options;
    await new Promise<void>((resolve, reject) => {
      sync(fd, (error) => (error ? reject(error) : resolve()));
    });
  }

  async #rewrite(records: readonly CounterRecord[]): Promise<void> {
    const { dir, owner, blankSectors = BLANK_SECTORS } = this.#options;
    const bytes = encodeFile(owner, records, blankSectors);
    await this.#file?.close();
    this.#file = await open(`${this.#path}.next`, "w", 0o600);
    this.#hold(this.#file);
    await this.#file.writeFile(bytes);
    await this.#file.sync();
    await rename(`${this.#path}.next`, this.#path);
    if (process.platform !== "win32") {
      const directory = await open(dir, "r");
      await directory.sync().finally(() => directory.close());
    }
    this.#sectors = bytes.length / SECTOR_BYTES;
    this.#nextSector = this.#sectors - blankSectors;
  }

  /** A save in flight finishes, and is not answered. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#lastSave;
    await this.#file?.close();
    await this.#lock.close();
  }
}
