/** The built-in key-value store. Of the engine it uses only `destiny-bft/app`, as any application. */
import {
  type Application,
  type CommandContext,
  defineApp,
  encodeMessage,
  LimitError,
  type Store,
} from "../../app.js";
import {
  type KvCompare,
  type KvIncr,
  type KvList,
  type KvOperation,
  KvPage,
  KvRelation,
  type KvResult,
  type KvTxn,
  KvTxnResult,
} from "../../formats/generated/kv.js";
import { decodeCommand, decodeStrictly, encodeResult } from "./codec.js";
import { PAGE_ENTRIES_DEFAULT, TXN_RESULT_BYTES_MAX } from "./limits.js";
import { faultOf, isCounter, parseCounter } from "./rules.js";

/** A stored row is the revision, big-endian, and then the value. */
export const REVISION_BYTES = 8;
const COUNTER_BYTES_MAX = 20;
const NO_BYTES = new Uint8Array(0);
const MISSING: KvResult = { revision: 0, value: NO_BYTES };

/** @internal */
export function parseRow(row: Uint8Array | undefined): KvResult {
  if (!row) return MISSING;
  let revision = 0;
  for (let i = 0; i < REVISION_BYTES; i++) revision = revision * 256 + (row[i] ?? 0);
  return { revision, value: row.subarray(REVISION_BYTES) };
}

let row = Buffer.alloc(0);

function write({ store, sequence }: CommandContext, key: Uint8Array, value: Uint8Array): void {
  // The store copies what it is given, so a buffer of the right length is used again.
  if (row.length !== REVISION_BYTES + value.length) {
    row = Buffer.allocUnsafe(REVISION_BYTES + value.length);
  }
  row.writeUInt32BE(Math.floor(sequence / 2 ** 32), 0);
  row.writeUInt32BE(sequence % 2 ** 32, 4);
  row.set(value, REVISION_BYTES);
  store.put(key, row);
}

function increment({ key, by }: KvIncr, context: CommandContext): KvResult {
  const { revision, value } = parseRow(context.store.get(key));
  const text = String.fromCharCode(...value.subarray(0, COUNTER_BYTES_MAX + 1));
  const before = revision === 0 ? 0n : parseCounter(text);
  if (before === undefined) {
    throw new Error("The key's value is not a counter: a signed 64-bit number in decimal");
  }
  const after = before + (by === "" ? 1n : BigInt(by));
  if (!isCounter(after)) throw new Error("The counter would pass the signed 64-bit limit");
  const stored = Buffer.from(after.toString(), "latin1");
  write(context, key, stored);
  return { revision: context.sequence, value: stored };
}

function operate(operation: NonNullable<KvOperation["body"]>, context: CommandContext): KvResult {
  const { key } = operation.value;
  switch (operation.$case) {
    case "put":
      write(context, key, operation.value.value);
      return { revision: context.sequence, value: NO_BYTES };
    case "get":
      return parseRow(context.store.get(key));
    case "del": {
      const { revision } = parseRow(context.store.get(key));
      context.store.delete(key);
      return { revision, value: NO_BYTES };
    }
    case "incr":
      return increment(operation.value, context);
  }
}

function holds({ relation, operand }: KvCompare, { revision, value }: KvResult): boolean {
  // NaN is unequal to everything, and neither less nor greater: so is a missing value.
  let order = NaN;
  if (operand?.$case === "revision") order = revision - operand.value;
  else if (operand && revision > 0) order = Buffer.compare(value, operand.value);
  switch (relation) {
    case KvRelation.KV_RELATION_EQUAL:
      return order === 0;
    case KvRelation.KV_RELATION_NOT_EQUAL:
      return order !== 0;
    case KvRelation.KV_RELATION_LESS:
      return order < 0;
    case KvRelation.KV_RELATION_LESS_OR_EQUAL:
      return order <= 0;
    case KvRelation.KV_RELATION_GREATER:
      return order > 0;
    case KvRelation.KV_RELATION_GREATER_OR_EQUAL:
      return order >= 0;
  }
}

/** Reads each row once, however many comparisons name it: a read copies up to 1 MiB. */
function allHold(comparisons: readonly KvCompare[], store: Store): boolean {
  let last: { key: Uint8Array; found: KvResult } | undefined;
  return comparisons
    .toSorted((a, b) => Buffer.compare(a.key, b.key))
    .every((comparison) => {
      const { key } = comparison;
      if (!last || Buffer.compare(last.key, key) !== 0)
        last = { key, found: parseRow(store.get(key)) };
      return holds(comparison, last.found);
    });
}

function transact(txn: KvTxn, context: CommandContext): KvTxnResult {
  const succeeded = allHold(txn.compare, context.store);
  let valueBytes = 0;
  const results = (succeeded ? txn.success : txn.failure).map(({ body }) => {
    const result = body ? operate(body, context) : MISSING;
    // The engine checks the size of the whole result, but only once it has been built.
    valueBytes += result.value.length;
    if (valueBytes > TXN_RESULT_BYTES_MAX) {
      throw new LimitError(
        `The transaction's result passes the limit of ${TXN_RESULT_BYTES_MAX} bytes`,
      );
    }
    return result;
  });
  return { succeeded, revision: context.sequence, results };
}

function list({ prefix, start, limit }: KvList, store: Store): KvPage {
  const page = store.scan({ prefix, start, limit: limit > 0 ? limit : PAGE_ENTRIES_DEFAULT });
  return {
    entries: page.entries.map(({ key, value }) => ({ key, ...parseRow(value) })),
    next: page.next ?? NO_BYTES,
  };
}

/**
 * The key-value store, which a replica runs unless it is given another application. An application
 * can call its `execute`, to put rules of its own around the store.
 */
export const kvApp: Application = defineApp({
  name: "kv",
  version: 1,
  execute(bytes, context) {
    const command = context.strictEncoding ? decodeStrictly(bytes) : decodeCommand(bytes);
    if (!command)
      throw new Error(
        "This is not a command of the key-value store. Does the cluster need an --app?",
      );
    if (command === "not-canonical") {
      throw new Error("The command is not in its canonical encoding, which proto/kv.proto defines");
    }
    const fault = faultOf(command);
    if (fault) throw new Error(fault.message);
    switch (command.$case) {
      case "list":
        return encodeMessage(KvPage, list(command.value, context.store));
      case "txn":
        return encodeMessage(KvTxnResult, transact(command.value, context));
      default:
        return encodeResult(operate(command, context));
    }
  },
});
