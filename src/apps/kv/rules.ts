/** What makes a command acceptable. The client checks before sending, and the application again. */
import { type KvTxn, KvRelation } from "../../formats/generated/kv.js";
import type { Command } from "./codec.js";
import {
  KEY_BYTES_MAX,
  PAGE_ENTRIES_MAX,
  START_BYTES_MAX,
  TXN_OPERATIONS_MAX,
  VALUE_BYTES_MAX,
} from "./limits.js";

export interface Fault {
  readonly code: "limit" | "invalid";
  readonly message: string;
}

export const BAD_AMOUNT = "The amount to add must be a signed 64-bit whole number";

const RELATIONS: readonly number[] = Object.values(KvRelation);

export function isCounter(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

/** Reads decimal text, or gives undefined if it is not a signed 64-bit number. */
export function parseCounter(text: string): bigint | undefined {
  if (!/^-?\d{1,19}$/.test(text)) return undefined;
  const value = BigInt(text);
  return isCounter(value) ? value : undefined;
}

function invalid(message: string): Fault {
  return { code: "invalid", message };
}

function above(what: string, size: number, limit: number, unit: string): Fault | undefined {
  if (size <= limit) return undefined;
  return { code: "limit", message: `The ${what} has ${size} ${unit}; the limit is ${limit}` };
}

function keyFault(key: Uint8Array): Fault | undefined {
  if (key.length > 0) return above("key", key.length, KEY_BYTES_MAX, "bytes");
  return { code: "limit", message: `The key is empty; a key has 1 to ${KEY_BYTES_MAX} bytes` };
}

function valueFault(value: Uint8Array): Fault | undefined {
  return above("value", value.length, VALUE_BYTES_MAX, "bytes");
}

export function txnLengthFault(operations: number, comparisons: number): Fault | undefined {
  return (
    above("transaction", operations, TXN_OPERATIONS_MAX, "operations") ??
    above("transaction", comparisons, TXN_OPERATIONS_MAX, "comparisons")
  );
}

function txnFault({ compare, success, failure }: KvTxn): Fault | undefined {
  let fault = txnLengthFault(success.length + failure.length, compare.length);
  for (const { key, relation, operand } of compare) {
    fault ??= keyFault(key);
    if (!RELATIONS.includes(relation)) fault ??= invalid("A comparison has an unknown relation");
    if (!operand) fault ??= invalid("A comparison needs a value or a revision");
    else if (operand.$case === "value") fault ??= valueFault(operand.value);
  }
  for (const { body } of [...success, ...failure]) {
    fault ??= body ? faultOf(body) : invalid("An operation must be put, get, del or incr");
  }
  return fault;
}

export function faultOf({ $case, value: fields }: Command): Fault | undefined {
  switch ($case) {
    case "put":
      return keyFault(fields.key) ?? valueFault(fields.value);
    case "get":
    case "del":
      return keyFault(fields.key);
    case "incr":
      if (fields.by !== "" && parseCounter(fields.by) === undefined) {
        return invalid(BAD_AMOUNT);
      }
      return keyFault(fields.key);
    case "list":
      return (
        above("prefix", fields.prefix.length, KEY_BYTES_MAX, "bytes") ??
        above("start key", fields.start.length, START_BYTES_MAX, "bytes") ??
        above("page", fields.limit, PAGE_ENTRIES_MAX, "entries")
      );
    case "txn":
      return txnFault(fields);
  }
}
