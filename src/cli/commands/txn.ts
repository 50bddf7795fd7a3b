import type { Command } from "commander";
import * as z from "zod/mini";
import type { OperationResult } from "../../apps/kv/client.js";
import { parseCounter } from "../../apps/kv/rules.js";
import { RELATIONS, type Txn, txnOf } from "../../apps/kv/txn.js";
import { readJsonFile } from "../../files/json.js";
import { parseFields, wholeField } from "../../formats/cluster/fields.js";
import { parseJson } from "../../formats/cluster/json-text.js";
import { COMMAND_BYTES_MAX } from "../../formats/limits.js";
import { examples } from "../flags.js";
import { readStandardInput } from "../input.js";
import { type JsonBytes, jsonLine, plain, print } from "../output.js";
import { type CallFlags, callFlags, callStore } from "../with-client.js";
import { checkLimits } from "./store.js";

/** Escapes and UTF-16 make a file some times larger than its command. */
const FILE_BYTES_MAX = 8 * COMMAND_BYTES_MAX;

function isJsonBytes(json: unknown): boolean {
  if (typeof json === "string") return true;
  const { base64, ...others } = (json ?? {}) as { base64?: unknown };
  if (typeof base64 !== "string" || Object.keys(others).length > 0) return false;
  // Node skips what it cannot read, so see that nothing was.
  return Buffer.from(base64, "base64").toString("base64") === base64;
}

const bytesField = z.pipe(
  z.custom<JsonBytes>(isJsonBytes, 'text in quotes, or { "base64": "..." } with padded base64'),
  z.transform((json) => (typeof json === "string" ? json : Buffer.from(json.base64, "base64"))),
);

const amountField = z.pipe(
  z.custom<string | number>(
    (json) =>
      typeof json === "string" ? parseCounter(json) !== undefined : Number.isSafeInteger(json),
    "a signed 64-bit whole number, in quotes if it has more than 15 digits",
  ),
  z.transform((json) => BigInt(json)),
);

const operations = z.optional(
  z.array(
    z.strictObject({
      op: z.enum(["put", "get", "del", "incr"]),
      key: bytesField,
      value: z.optional(bytesField),
      by: z.optional(amountField),
    }),
  ),
);

const comparison = z.strictObject({
  key: bytesField,
  op: z.optional(z.enum(RELATIONS)),
  value: z.optional(bytesField),
  revision: z.optional(wholeField(0, Number.MAX_SAFE_INTEGER)),
});

const txnSchema = z.strictObject({
  compare: z.optional(z.array(comparison)),
  success: operations,
  failure: operations,
});

async function readTxn(file: string): Promise<Txn> {
  const source = file === "-" ? "standard input" : file;
  const json =
    file === "-"
      ? parseJson(await readStandardInput("transaction", FILE_BYTES_MAX), source)
      : readJsonFile(file, FILE_BYTES_MAX);
  const txn = parseFields(txnSchema, json, source) as Txn;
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
  if (flags.json) return print(jsonLine({ succeeded, revision, results }));
  const keys = (txn[succeeded ? "success" : "failure"] ?? []).map(({ key }) => Buffer.from(key));
  print(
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
