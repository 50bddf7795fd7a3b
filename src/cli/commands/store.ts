/** `destiny put`, `get`, `del` and `incr`. */
import { type Command, InvalidArgumentError } from "commander";
import type { Command as KvCommand } from "../../apps/kv/codec.js";
import { VALUE_BYTES_MAX } from "../../apps/kv/limits.js";
import { faultOf, parseCounter } from "../../apps/kv/rules.js";
import { examples } from "../flags.js";
import { argumentBytes, readStandardInput } from "../input.js";
import { jsonLine, print, write } from "../output.js";
import { type CallFlags, callFlags, callStore } from "../with-client.js";

/** Refuses at once what the client would refuse only after connecting. */
export function checkLimits(command: KvCommand): void {
  const fault = faultOf(command);
  if (fault) throw new Error(`${fault.message}. Nothing was sent; change that and try again`);
}

function keyOf(text: string): Uint8Array {
  const key = argumentBytes(text, "key");
  checkLimits({ $case: "get", value: { key } });
  return key;
}

function notFound(key: Uint8Array): Error {
  return new Error(`The key ${jsonLine(key)} was not found. "destiny list" shows the keys`);
}

async function put(keyText: string, valueText: string, flags: CallFlags): Promise<void> {
  const key = keyOf(keyText);
  const value =
    valueText === "-"
      ? await readStandardInput("value", VALUE_BYTES_MAX)
      : argumentBytes(valueText, "value");
  const { revision } = await callStore(flags, (kv, options) => kv.put(key, value, options));
  print(flags.json ? jsonLine({ key, revision }) : `OK, revision ${revision}`);
}

async function get(keyText: string, flags: CallFlags): Promise<void> {
  const key = keyOf(keyText);
  const { value, revision } = await callStore(flags, (kv, options) => kv.get(key, options));
  if (flags.json) print(jsonLine({ key, value, revision }));
  if (value === undefined) throw notFound(key);
  if (flags.json) return;
  await write(value);
  // A pipe or file gets exactly the stored bytes.
  if (process.stdout.isTTY && value.at(-1) !== 0x0a) await write("\n");
}

async function del(keyText: string, flags: CallFlags): Promise<void> {
  const key = keyOf(keyText);
  const { deleted } = await callStore(flags, (kv, options) => kv.del(key, options));
  if (flags.json) print(jsonLine({ key, deleted }));
  if (!deleted) throw notFound(key);
  if (!flags.json) print("OK");
}

async function incr(keyText: string, flags: CallFlags & { by?: bigint }): Promise<void> {
  const key = keyOf(keyText);
  const { value, revision } = await callStore(flags, (kv, options) =>
    kv.incr(key, { ...options, by: flags.by }),
  );
  print(flags.json ? jsonLine({ key, value, revision }) : value.toString());
}

function amount(text: string): bigint {
  const value = parseCounter(text);
  if (value !== undefined) return value;
  throw new InvalidArgumentError("Give a signed 64-bit whole number, such as 10 or -1.");
}

export function define(command: Command): void {
  command.argument("<key>", "1 to 4,096 bytes");
  switch (command.name()) {
    case "put":
      command.argument("<value>", 'at most 1 MiB; "-" reads standard input').action(put);
      examples(
        command,
        "destiny put colour green --receipt r.json",
        "destiny put logo - < logo.png",
      );
      break;
    case "get":
      examples(command.action(get), "destiny get colour", "destiny get logo > logo.png");
      break;
    case "del":
      examples(command.action(del), "destiny del colour");
      break;
    case "incr":
      command.option("--by <amount>", "what to add (default: 1)", amount).action(incr);
      examples(command, "destiny incr visits", "destiny incr stock --by -3");
      break;
  }
  callFlags(command);
}
