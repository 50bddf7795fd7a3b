/** A transaction as callers write it, and its translation to the wire. */
import { NotRunError, toBytes } from "../../client/index.js";
import type { KvCompare, KvOperation, KvRelation, KvTxn } from "../../formats/generated/kv.js";
import { KEY_BYTES_MAX, VALUE_BYTES_MAX } from "./limits.js";
import { BAD_AMOUNT, isCounter, txnLengthFault } from "./rules.js";

/** Strings are taken as UTF-8. */
export type Bytes = Uint8Array | string;

/** The relations that a comparison may name, in the order of their numbers on the wire. */
export const RELATIONS = ["=", "!=", "<", "<=", ">", ">="] as const;

/**
 * Holds if the key's stored value or revision stands in `op` (by default "=") to the one given.
 * Values compare as bytes. A missing key has revision 0, and differs from every value.
 */
export type Comparison = {
  /** The key whose value or revision is on the left. */
  readonly key: Bytes;
  /** The relation that must hold. */
  readonly op?: (typeof RELATIONS)[number];
} & (
  | {
      /** The value on the right. Give this or `revision`. */
      readonly value: Bytes;
      readonly revision?: undefined;
    }
  | {
      /** The revision on the right. */
      readonly revision: number;
      readonly value?: undefined;
    }
);

/** One step of a transaction. It does what the call of the same name does. */
export type Operation =
  | {
      /** Which call it is. */
      readonly op: "put";
      /** The key that it acts on. */
      readonly key: Bytes;
      /** What "put" stores. */
      readonly value: Bytes;
    }
  | { readonly op: "get" | "del"; readonly key: Bytes }
  | {
      readonly op: "incr";
      readonly key: Bytes;
      /** What "incr" adds: 1 by default. */
      readonly by?: bigint | number;
    };

/** Runs `success` if every comparison holds, and otherwise `failure`, as one atomic step. */
export interface Txn {
  /** At most 1,024 comparisons. With none, `success` runs. */
  readonly compare?: readonly Comparison[];
  /** Run in order if every comparison holds. Both branches together have at most 1,024. */
  readonly success?: readonly Operation[];
  /** Run in order otherwise. */
  readonly failure?: readonly Operation[];
}

/** The engine's limit, which `submit` checks exactly once the command is encoded. */
const COMMAND_BYTES_MAX = 2 ** 21;
const BYTES_MAX = { key: KEY_BYTES_MAX, value: VALUE_BYTES_MAX };

/** Gives the key or value at a place in one transaction as bytes. */
type Take = (data: Bytes, what: keyof typeof BYTES_MAX, place: string) => Uint8Array;

function invalid(message: string): never {
  throw new NotRunError("invalid", message);
}

/** A misspelt field must not be ignored: it could turn a guarded write into an unguarded one. */
function checkFields(object: unknown, place: string, known: readonly string[]): void {
  if (typeof object !== "object" || object === null || Array.isArray(object)) {
    invalid(`${place} must be an object with the fields ${known.join(", ")}`);
  }
  const stray = Object.keys(object).find((name) => !known.includes(name));
  if (stray === undefined) return;
  const named = /^[\w$.-]{1,40}$/.test(stray) ? `the unknown field "${stray}"` : "an unknown field";
  invalid(`${place} has ${named}; use ${known.join(", ")}`);
}

export function amountOf(by: bigint | number | undefined): string {
  if (by === undefined) return "";
  if (typeof by === "bigint") return isCounter(by) ? String(by) : invalid(BAD_AMOUNT);
  if (Number.isSafeInteger(by)) return String(by);
  return invalid(`"by" must be a bigint or a safe integer, not ${numberOrType(by)}`);
}

/** Text is not repeated in an error, since it may be a secret in the wrong place. */
export function numberOrType(value: unknown): number | string {
  return typeof value === "number" ? value : typeof value;
}

/** Stops at the field that passes the limit of a command, so the rest is never read or encoded. */
function taker(): Take {
  let total = 0;
  return (data, what, place) => {
    const bytes = toBytes(data, `${what} of ${place}`, BYTES_MAX[what]);
    total += bytes.length;
    if (total <= COMMAND_BYTES_MAX) return bytes;
    const message = `the command has ${total} bytes; the limit is ${COMMAND_BYTES_MAX}`;
    throw new NotRunError("limit", `In its keys and values up to ${place}, ${message}`);
  };
}

function comparisonOf(comparison: Comparison, place: string, take: Take): KvCompare {
  checkFields(comparison, place, ["key", "op", "value", "revision"]);
  const { op = "=", value, revision } = comparison;
  const relation = RELATIONS.indexOf(op) as KvRelation;
  if (relation < 0) invalid(`${place}.op must be one of ${RELATIONS.join(" ")}`);
  const key = take(comparison.key, "key", place);
  if ((value === undefined) === (revision === undefined)) {
    invalid(`${place} needs either a value or a revision`);
  }
  if (value !== undefined) {
    return {
      key,
      relation,
      operand: { $case: "value", value: take(value, "value", place) },
    };
  }
  if (!Number.isSafeInteger(revision) || revision < 0) {
    invalid(`${place}.revision must be a whole number; 0 means that the key is missing`);
  }
  return { key, relation, operand: { $case: "revision", value: revision } };
}

function operationOf(operation: Operation, place: string, take: Take): KvOperation {
  const extra = { put: ["value"], get: [], del: [], incr: ["by"] };
  if (!Object.hasOwn(extra, operation?.op)) {
    invalid(`${place}.op must be "put", "get", "del" or "incr"`);
  }
  checkFields(operation, place, ["op", "key", ...extra[operation.op]]);
  const key = take(operation.key, "key", place);
  switch (operation.op) {
    case "put": {
      const value = take(operation.value, "value", place);
      return { body: { $case: "put", value: { key, value } } };
    }
    case "incr":
      return { body: { $case: "incr", value: { key, by: amountOf(operation.by) } } };
    default:
      return { body: { $case: operation.op, value: { key } } };
  }
}

/** @internal */
export function txnOf(txn: Txn): KvTxn {
  checkFields(txn, "The transaction", ["compare", "success", "failure"]);
  const { compare = [], success = [], failure = [] } = txn;
  for (const [name, list] of Object.entries({ compare, success, failure })) {
    if (!Array.isArray(list)) invalid(`${name} must be a list`);
  }
  const fault = txnLengthFault(success.length + failure.length, compare.length);
  if (fault) throw new NotRunError(fault.code, fault.message);
  const take = taker();
  return {
    compare: Array.from(compare, (each, i) => comparisonOf(each, `compare[${i}]`, take)),
    success: Array.from(success, (each, i) => operationOf(each, `success[${i}]`, take)),
    failure: Array.from(failure, (each, i) => operationOf(each, `failure[${i}]`, take)),
  };
}
