import type { Command } from "commander";
import * as z from "zod/mini";
import type { OperationResult } from "../../apps/kv/client.js";
import { TXN_OPERATIONS_MAX } from "../../apps/kv/limits.js";
import { parseCounter } from "../../apps/kv/rules.js";
import { RELATIONS, type Txn, txnOf } from "../../apps/kv/txn.js";
import { parseFields, wholeField } from "../../formats/cluster/fields.js";
import { COMMAND_BYTES_MAX } from "../../formats/limits.js";
import { examples } from "../flags.js";
import { readJsonInput } from "../input.js";
import { jsonLine, plain } from "../output.js";
import { bytesField } from "../spelling.js";
import { type CallFlags, callFlags, callStore, printResult } from "../with-client.js";
import { checkLimits } from "./store.js";

/** Escapes and UTF-16 make a file some times larger than its command. */
const FILE_BYTES_MAX = 8 * COMMAND_BYTES_MAX;

const amountField = z.pipe(
  z.custom<string | number>(
    (json) =>
      typeof json === "string" ? parseCounter(json) !== undefined : Number.isSafeInteger(json),
    "a signed 64-bit whole number, in quotes if it has more than 15 digits",
  ),
  z.transform((json) => BigInt(json)),
);

const operation = z.strictObject({
  op: z.enum(["put", "get", "del", "incr"]),
  key: bytesField,
  value: z.optional(bytesField),
  by: z.optional(amountField),
});

const comparison = z.strictObject({
  key: bytesField,
  op: z.optional(z.enum(RELATIONS)),
  value: z.optional(bytesField),
  revision: z.optional(wholeField(0, Number.MAX_SAFE_INTEGER)),
});

const txnSchema = z.strictObject({
  compare: z.optional(z.array(comparison)),
  success: z.optional(z.array(operation)),
  failure: z.optional(z.array(operation)),
});

/** By count alone, so that the rows of a huge list are not read. */
function checkLengths(json: unknown, source: string): void {
  for (const name of Object.keys(txnSchema.shape)) {
    const rows = (json as Record<string, unknown> | null)?.[name];
    if (!Array.isArray(rows) || rows.length <= TXN_OPERATIONS_MAX) continue;
    const unit = name === "compare" ? "comparisons" : "operations";
    throw new Error(
      `${source}: ${name} has ${rows.length} ${unit}; the limit is ${TXN_OPERATIONS_MAX}. Nothing was sent`,
    );
  }
}

async function readTxn(file: string): Promise<Txn> {
  const { json, source } = await readJsonInput(file, "transaction", FILE_BYTES_MAX);
  checkLengths(json, source);
  // What is to be stored may be a secret.
  const txn = parseFields(txnSchema, json, source, { secret: true }) as Txn;
  try {
    // This finds fields that do not go together, and sizes past a limit.
    checkLimits({ $case: "txn", value: txnOf(txn) });
  } catch (error) {
    throw new Error(`${source}: ${(error as Error).message}`, { cause: error });
  }
  return txn;
}

function describe(result: OperationResult): string {
  switch (result.op) {
    case "put":
      return `revision ${result.revision}`;
    case "get":
      return result.value ? `${jsonLine(result.value)}, revision ${result.revision}` : "not found";
    case "del":
      return result.deleted ? "deleted" : "not found";
    case "incr":
      return `${result.value}, revision ${result.revision}`;
  }
}

async function run(file: string, flags: CallFlags): Promise<void> {
  const txn = await readTxn(file);
  const { succeeded, revision, results } = await callStore(flags, (kv, options) =>
    kv.txn(txn, options),
  );
  if (flags.json) return printResult(flags, jsonLine({ succeeded, revision, results }));
  const keys = (txn[succeeded ? "success" : "failure"] ?? []).map(({ key }) => Buffer.from(key));
  printResult(
    flags,
    succeeded ? 'Succeeded: ran "success"' : 'A comparison did not hold: ran "failure"',
    ...results.map((result, i) => `${result.op} ${plain(keys[i] as Buffer)}: ${describe(result)}`),
  );
}

export function define(command: Command): void {
  command.argument("<file>", 'the transaction, as JSON; "-" reads standard input').action(run);
  examples(
    callFlags(command),
    "destiny txn swap.json",
    "",
    "where swap.json holds:",
    '{ "compare": [{ "key": "colour", "value": "green" }, { "key": "lock", "revision": 0 }],',
    '  "success": [{ "op": "put", "key": "colour", "value": "blue" }],',
    '  "failure": [{ "op": "get", "key": "colour" }] }',
  );
}
