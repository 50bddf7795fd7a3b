/** The key-value store's calls, on any client of a cluster that runs it. */
import {
  type AnyReceipt,
  type CallOptions,
  checkOptions,
  type Client,
  NotRunError,
  type Proved,
  type Receipt,
  toBytes,
  withReceipt,
} from "../../client/index.js";
import type { KvOperation, KvResult } from "../../formats/generated/kv.js";
import { type Command, decodePage, decodeResult, decodeTxnResult, encodeCommand } from "./codec.js";
import { KEY_BYTES_MAX, START_BYTES_MAX, VALUE_BYTES_MAX } from "./limits.js";
import { faultOf } from "./rules.js";
import { amountOf, type Bytes, numberOrType, type Txn, txnOf } from "./txn.js";

/** What `put` gives. */
export interface PutResult {
  /** The command's place among all that the cluster has run, so it only grows. */
  readonly revision: number;
}

/** What `get` gives. */
export interface GetResult {
  /** Undefined if the key is missing. */
  readonly value: Uint8Array | undefined;
  /** Of the key's last write; 0 if it is missing. */
  readonly revision: number;
}

/** What `del` gives. */
export interface DelResult {
  /** False if the key was missing. */
  readonly deleted: boolean;
}

/** What `incr` gives. */
export interface IncrResult {
  /** The counter after the addition. */
  readonly value: bigint;
  /** The key's new revision. */
  readonly revision: number;
}

/** Which page `list` gives. */
export interface ListOptions extends CallOptions {
  /** Only keys at or after this: the `next` of the page before. */
  readonly start?: Bytes | undefined;
  /** At most this many entries: 1,000 by default, 10,000 at most. */
  readonly limit?: number | undefined;
}

/** One page of keys. */
export interface ListResult {
  /** In byte order of their keys. A page may end early because of its size. */
  readonly entries: {
    /** The entry's key. */
    key: Uint8Array;
    /** What is stored under it. */
    value: Uint8Array;
    /** Of the key's last write. */
    revision: number;
  }[];
  /** Undefined after the last page. */
  readonly next: Uint8Array | undefined;
}

/** What one operation of a transaction gives: the same as the call of that name. */
export type OperationResult =
  | ({
      /** The operation that gave it. */
      readonly op: "put";
    } & PutResult)
  | ({ readonly op: "get" } & GetResult)
  | ({ readonly op: "del" } & DelResult)
  | ({ readonly op: "incr" } & IncrResult);

/** What `txn` gives. */
export interface TxnResult {
  /** Whether every comparison held. */
  readonly succeeded: boolean;
  /** Of every key that the transaction wrote. */
  readonly revision: number;
  /** One for each operation of the branch that ran. */
  readonly results: OperationResult[];
}

const CALL_OPTIONS = ["signal", "timeoutMs"];
const OPTIONS: Partial<Record<Command["$case"], string[]>> = {
  incr: ["by", ...CALL_OPTIONS],
  list: ["start", "limit", ...CALL_OPTIONS],
};

const keyOf = (key: Bytes): Uint8Array => toBytes(key, "key", KEY_BYTES_MAX);

function readable<T>(result: T | undefined): T {
  if (result !== undefined) return result;
  throw new Error("The result is not the key-value store's. Does the cluster run another --app?");
}

const SHAPES = {
  put: ({ revision }: KvResult): PutResult => ({ revision }),
  get: ({ revision, value }: KvResult): GetResult => ({
    value: revision > 0 ? value : undefined,
    revision,
  }),
  del: ({ revision }: KvResult): DelResult => ({ deleted: revision > 0 }),
  incr: ({ revision, value }: KvResult): IncrResult => ({
    value: BigInt(new TextDecoder().decode(value)),
    revision,
  }),
};

const readPut = (bytes: Uint8Array): PutResult => SHAPES.put(readable(decodeResult(bytes)));
const readGet = (bytes: Uint8Array): GetResult => SHAPES.get(readable(decodeResult(bytes)));
const readDel = (bytes: Uint8Array): DelResult => SHAPES.del(readable(decodeResult(bytes)));
const readIncr = (bytes: Uint8Array): IncrResult => SHAPES.incr(readable(decodeResult(bytes)));

function readPage(bytes: Uint8Array): ListResult {
  const { entries, next } = readable(decodePage(bytes));
  return { entries, next: next.length > 0 ? next : undefined };
}

function readTxn(bytes: Uint8Array, success: KvOperation[], failure: KvOperation[]): TxnResult {
  const { succeeded, revision, results } = readable(decodeTxnResult(bytes));
  const shaped = (succeeded ? success : failure).map(({ body }, i) => {
    const op = readable(body).$case;
    return { op, ...SHAPES[op](readable(results[i])) } as OperationResult;
  });
  return { succeeded, revision, results: shaped };
}

/** @internal What a command's result says. Throws if it is not a result of the store. */
export function readResult(command: Command, bytes: Uint8Array): object {
  if (command.$case === "list") return readPage(bytes);
  if (command.$case === "txn") return readTxn(bytes, command.value.success, command.value.failure);
  return SHAPES[command.$case](readable(decodeResult(bytes)));
}

/**
 * The key-value store's calls. Each is linearizable, reads included, and rejects with a
 * `DestinyError`. A key has 1 to 4,096 bytes, and a value at most 1 MiB.
 */
export class KvClient<R extends AnyReceipt = Receipt> {
  readonly #client: Pick<Client<R>, "submit">;

  /** Takes what `connect` gives. Closing the client is left to the caller. */
  constructor(client: Pick<Client<R>, "submit">);
  constructor(client: Pick<Client<R>, "submit">, options?: unknown) {
    checkOptions("KvClient", options, []);
    if (typeof client?.submit !== "function") {
      throw new TypeError("KvClient needs a client: new KvClient(await connect({ cluster, key }))");
    }
    this.#client = client;
  }

  /** Stores a value under a key. */
  put(key: Bytes, value: Bytes, options?: CallOptions): Promise<PutResult & Proved<R>> {
    return this.#run(readPut, options, () => ({
      $case: "put",
      value: { key: keyOf(key), value: toBytes(value, "value", VALUE_BYTES_MAX) },
    }));
  }

  /** Reads a key. A missing key is no error. */
  get(key: Bytes, options?: CallOptions): Promise<GetResult & Proved<R>> {
    return this.#run(readGet, options, () => ({
      $case: "get",
      value: { key: keyOf(key) },
    }));
  }

  /** Removes a key. A missing key is no error. */
  del(key: Bytes, options?: CallOptions): Promise<DelResult & Proved<R>> {
    return this.#run(readDel, options, () => ({
      $case: "del",
      value: { key: keyOf(key) },
    }));
  }

  /** Adds `by`, or 1, to a signed 64-bit counter stored as decimal text. A missing key is 0. */
  incr(
    key: Bytes,
    options?: CallOptions & { readonly by?: bigint | number | undefined },
  ): Promise<IncrResult & Proved<R>> {
    return this.#run(readIncr, options, () => {
      if (options !== undefined && typeof options !== "object") {
        throw new NotRunError("invalid", "Give the amount as an option: incr(key, { by: 5 })");
      }
      return { $case: "incr", value: { key: keyOf(key), by: amountOf(options?.by) } };
    });
  }

  /** One page of the keys that begin with `prefix`. Each page is read at its own moment. */
  list(prefix: Bytes = "", options: ListOptions = {}): Promise<ListResult & Proved<R>> {
    return this.#run(readPage, options, () => {
      const { start = "", limit } = options;
      if (limit !== undefined && !(Number.isInteger(limit) && limit > 0)) {
        throw new NotRunError(
          "invalid",
          `limit must be a whole number above 0, not ${numberOrType(limit)}`,
        );
      }
      const range = {
        prefix: toBytes(prefix, "prefix", KEY_BYTES_MAX),
        start: toBytes(start, "start key", START_BYTES_MAX),
      };
      return { $case: "list", value: { ...range, limit: limit ?? 0 } };
    });
  }

  /**
   * Compares keys, and runs one of two lists of operations. If an operation fails, nothing changes.
   */
  async txn(txn: Txn, options?: CallOptions): Promise<TxnResult & Proved<R>> {
    const value = txnOf(txn);
    const read = (bytes: Uint8Array): TxnResult => readTxn(bytes, value.success, value.failure);
    return this.#run(read, options, () => ({ $case: "txn", value }));
  }

  /** `build` runs in here so that a wrong argument rejects the promise, like any other refusal. */
  async #run<Result extends object>(
    read: (bytes: Uint8Array) => Result,
    options: CallOptions | undefined,
    build: () => Command,
  ): Promise<Result & Proved<R>> {
    const command = build();
    checkOptions(`kv.${command.$case}`, options, OPTIONS[command.$case] ?? CALL_OPTIONS);
    const fault = faultOf(command);
    if (fault) throw new NotRunError(fault.code, fault.message);
    const answer = await this.#client.submit(encodeCommand(command), options);
    return withReceipt(read(answer.result), () => answer.receipt);
  }
}
