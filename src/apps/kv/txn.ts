/** A transaction as callers write it, and its translation to the wire. */
import { NotRunError, toBytes } from "../../client/index.js";
import type { KvCompare, KvOperation, KvRelation, KvTxn } from "../../formats/generated/kv.js";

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
  invalid(`${place} has the unknown field ${JSON.stringify(stray)}; use ${known.join(", ")}`);
}

export function amountOf(by: bigint | number | undefined): string {
  if (by === undefined) return "";
  if (typeof by === "bigint" || Number.isSafeInteger(by)) return String(by);
  return invalid(`"by" must be a bigint or a safe integer, not ${String(by)}`);
}

function comparisonOf(comparison: Comparison, place: string): KvCompare {
  checkFields(comparison, place, ["key", "op", "value", "revision"]);
  const { op = "=", value, revision } = comparison;
  const relation = RELATIONS.indexOf(op) as KvRelation;
  if (relation < 0) invalid(`${place}.op must be one of ${RELATIONS.join(" ")}`);
  const key = toBytes(comparison.key, `key of ${place}`);
  if ((value === undefined) === (revision === undefined)) {
    invalid(`${place} needs either a value or a revision`);
  }
  if (value !== undefined) {
    return {
      key,
      relation,
      operand: { $case: "value", value: toBytes(value, `value of ${place}`) },
    };
  }
  if (!Number.isSafeInteger(revision) || revision < 0) {
    invalid(`${place}.revision must be a whole number; 0 means that the key is missing`);
  }
  return { key, relation, operand: { $case: "revision", value: revision } };
}

function operationOf(operation: Operation, place: string): KvOperation {
  const extra = { put: ["value"], get: [], del: [], incr: ["by"] };
  if (!Object.hasOwn(extra, operation?.op)) {
    invalid(`${place}.op must be "put", "get", "del" or "incr"`);
  }
  checkFields(operation, place, ["op", "key", ...extra[operation.op]]);
  const key = toBytes(operation.key, `key of ${place}`);
  switch (operation.op) {
    case "put": {
      const value = toBytes(operation.value, `value of ${place}`);
      return { body: { $case: "put", value: { key, value } } };
    }
    case "incr":
      return { body: { $case: "incr", value: { key, by: amountOf(operation.by) } } };
    default:
      return { body: { $case: operation.op, value: { key } } };
  }
}

function listOf<From, To>(
  name: string,
  items: readonly From[] = [],
  convert: (item: From, place: string) => To,
): To[] {
  if (!Array.isArray(items)) invalid(`${name} must be a list`);
  return Array.from(items as From[], (item, i) => convert(item, `${name}[${i}]`));
}

/** @internal */
export function txnOf(txn: Txn): KvTxn {
  checkFields(txn, "The transaction", ["compare", "success", "failure"]);
  return {
    compare: listOf("compare", txn.compare, comparisonOf),
    success: listOf("success", txn.success, operationOf),
    failure: listOf("failure", txn.failure, operationOf),
  };
}
