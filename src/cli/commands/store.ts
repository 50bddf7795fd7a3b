/** `destiny put`, `get`, `del` and `incr`. */
import { isUtf8 } from "node:buffer";
import { type Command, InvalidArgumentError, Option } from "commander";
import { type Command as KvCommand, encodeCommand } from "../../apps/kv/codec.js";
import { VALUE_BYTES_MAX } from "../../apps/kv/limits.js";
import { faultOf, parseCounter } from "../../apps/kv/rules.js";
import { COMMAND_BYTES_MAX } from "../../formats/limits.js";
import { inert } from "../../formats/printable.js";
import { examples, wholeNumber } from "../flags.js";
import { readStandardInput } from "../input.js";
import { jsonLine, notify, print, write } from "../output.js";
import { argumentBytes, looksQuoted, quotedOption, type SpellingFlags } from "../spelling.js";
import { type CallFlags, callFlags, callStore, printResult, printsResult } from "../with-client.js";

interface Flags extends CallFlags, SpellingFlags {
  readonly missingCode?: number;
  readonly by?: bigint;
}

/** Shells give the codes above this a meaning of their own. */
const EXIT_CODE_MAX = 125;

function oversize(command: KvCommand): string | undefined {
  const { length } = encodeCommand(command);
  if (length <= COMMAND_BYTES_MAX) return undefined;
  return `The command has ${length} bytes; the limit is ${COMMAND_BYTES_MAX}`;
}

/** Refuses at once what the client would refuse only after connecting. */
export function checkLimits(command: KvCommand): void {
  const fault = faultOf(command)?.message ?? oversize(command);
  if (fault) throw new Error(`${fault}. Nothing was sent; change that and try again`);
}

function keyOf(text: string, flags: Flags): Uint8Array {
  const key = argumentBytes(text, "key", flags);
  checkLimits({ $case: "get", value: { key } });
  return key;
}

function notFound(key: Uint8Array, flags: Flags): void {
  if (flags.missingCode !== undefined) {
    if (flags.missingCode !== 0) process.exitCode = flags.missingCode;
    return;
  }
  const advice =
    looksQuoted(Buffer.from(key).toString()) && !flags.quoted
      ? 'If "destiny list" printed it so, add --quoted'
      : '"destiny list" shows the keys';
  throw new Error(`The key ${jsonLine(key)} was not found. ${advice}`);
}

function showOnTerminal(value: Uint8Array): void {
  const text = Buffer.from(value).toString();
  const shown = isUtf8(value) ? inert(text) : jsonLine(value);
  print(shown.replace(/\n$/, ""));
  if (shown !== text)
    notify("That is escaped for the terminal. A pipe or file gets the exact bytes.");
}

async function put(keyText: string, valueText: string, flags: Flags): Promise<void> {
  const key = keyOf(keyText, flags);
  const value =
    valueText === "-"
      ? await readStandardInput("value", VALUE_BYTES_MAX)
      : argumentBytes(valueText, "value", flags);
  const { revision } = await callStore(flags, (kv, options) => kv.put(key, value, options));
  printResult(flags, flags.json ? jsonLine({ key, revision }) : `OK, revision ${revision}`);
}

async function get(keyText: string, flags: Flags): Promise<void> {
  const key = keyOf(keyText, flags);
  const { value, revision } = await callStore(flags, (kv, options) => kv.get(key, options));
  if (flags.json) printResult(flags, jsonLine({ key, value, revision }));
  if (value === undefined) return notFound(key, flags);
  if (flags.json || !printsResult(flags)) return;
  if (process.stdout.isTTY) showOnTerminal(value);
  else await write(value);
}

async function del(keyText: string, flags: Flags): Promise<void> {
  const key = keyOf(keyText, flags);
  const { deleted } = await callStore(flags, (kv, options) => kv.del(key, options));
  if (flags.json) printResult(flags, jsonLine({ key, deleted }));
  if (!deleted) return notFound(key, flags);
  if (!flags.json) printResult(flags, "OK");
}

async function incr(keyText: string, flags: Flags): Promise<void> {
  const key = keyOf(keyText, flags);
  const { value, revision } = await callStore(flags, (kv, options) =>
    kv.incr(key, { ...options, by: flags.by }),
  );
  printResult(flags, flags.json ? jsonLine({ key, value, revision }) : value.toString());
}

function missingCodeOption(): Option {
  const help = "if the key is missing, say nothing and exit with this code";
  return new Option("--missing-code <code>", help).argParser(wholeNumber(0, EXIT_CODE_MAX));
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
      command.addOption(missingCodeOption()).action(get);
      examples(command, "destiny get colour", "destiny get logo > logo.png");
      break;
    case "del":
      command.addOption(missingCodeOption()).action(del);
      examples(command, "destiny del colour", "destiny del colour --missing-code 0");
      break;
    case "incr":
      command.option("--by <amount>", "what to add (default: 1)", amount).action(incr);
      examples(command, "destiny incr visits", "destiny incr stock --by -3");
      break;
  }
  callFlags(command.addOption(quotedOption()));
}
