/** A thread for the storage's own work: it hashes and writes segments, writes the index, and checks files. */
import { Worker } from "node:worker_threads";

export type StorageJob =
  | { kind: "hash"; data: Uint8Array }
  /** As `replaceFile`. */
  | { kind: "replace-file"; path: string; data: Uint8Array }
  /** Each of these fails unless the file is whole. */
  | { kind: "check-chunk"; directory: string; hash: Uint8Array }
  | { kind: "check-table"; path: string }
  /** To a database that this process holds open, durably. The rows are those of `PackedPlaces`. */
  | { kind: "write"; path: string; rows: Uint8Array };

export interface StorageCall {
  readonly id: number;
  readonly job: StorageJob;
}

export interface StorageAnswer {
  readonly id: number;
  readonly result?: Uint8Array | undefined;
  /** Why it failed, if it did. */
  readonly failure?: string;
}

function movable(parts: readonly Uint8Array[]): Buffer<ArrayBuffer> {
  const whole = Buffer.allocUnsafeSlow(parts.reduce((sum, { length }) => sum + length, 0));
  parts.reduce((at, part) => (whole.set(part, at), at + part.length), 0);
  return whole;
}

/** False says nothing of the cause. Whoever needs that does the work again. */
function succeeds(call: Promise<unknown>): Promise<boolean> {
  return call.then(
    () => true,
    () => false,
  );
}

export class StorageThread {
  private readonly worker = new Worker(new URL("./storage-worker.js", import.meta.url), {
    execArgv: [],
  });
  private readonly waiting = new Map<number, (answer: Omit<StorageAnswer, "id">) => void>();
  private lastId = 0;
  private failure: string | undefined;

  constructor() {
    const fail = (failure: string): void => {
      this.failure ??= failure;
      for (const settle of this.waiting.values()) settle({ failure: this.failure });
      this.waiting.clear();
    };
    this.worker.on("error", (error: Error) => fail(`the storage thread failed: ${error.message}`));
    this.worker.on("exit", () => fail("the storage thread has ended"));
    this.worker.on("message", (answer: StorageAnswer) => {
      this.waiting.get(answer.id)?.(answer);
      this.waiting.delete(answer.id);
    });
  }

  async hash(data: Uint8Array): Promise<Uint8Array> {
    const copy = movable([data]);
    return (await this.call({ kind: "hash", data: copy }, [copy.buffer])) as Uint8Array;
  }

  async write(path: string, parts: readonly Uint8Array[]): Promise<void> {
    const rows = movable(parts);
    await this.call({ kind: "write", path, rows }, [rows.buffer]);
  }

  replaces(path: string, data: Uint8Array): Promise<boolean> {
    const copy = movable([data]);
    return succeeds(this.call({ kind: "replace-file", path, data: copy }, [copy.buffer]));
  }

  passes(job: Extract<StorageJob, { kind: "check-chunk" | "check-table" }>): Promise<boolean> {
    return succeeds(this.call(job, []));
  }

  /** No call may be under way. */
  async close(): Promise<void> {
    await this.worker.terminate();
  }

  private call(job: StorageJob, transfer: ArrayBuffer[]): Promise<Uint8Array | undefined> {
    return new Promise((resolve, reject) => {
      if (this.failure !== undefined) throw new Error(this.failure);
      const id = ++this.lastId;
      this.waiting.set(id, ({ result, failure }) =>
        failure === undefined ? resolve(result) : reject(new Error(failure)),
      );
      this.worker.postMessage({ id, job } satisfies StorageCall, transfer);
    });
  }
}
