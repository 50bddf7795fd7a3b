import { type Command, Option } from "commander";
import { kvApp } from "../../apps/kv/app.js";
import { KvClient, type ListResult } from "../../apps/kv/client.js";
import { PAGE_ENTRIES_MAX } from "../../apps/kv/limits.js";
import type { Client } from "../../client/api.js";
import type { AnyReceipt } from "../../formats/receipt.js";
import { examples, wholeNumber } from "../flags.js";
import { jsonLine, notify, plain, write } from "../output.js";
import { argumentBytes, looksQuoted, quotedOption, type SpellingFlags } from "../spelling.js";
import { type CallFlags, callFlags, callStore, printsResult, withClient } from "../with-client.js";
import { checkLimits } from "./store.js";

interface Flags extends CallFlags, SpellingFlags {
  readonly values?: boolean;
  readonly start?: string;
  readonly after?: string;
  readonly limit?: number;
}

/** Prints each page as it comes, so that a long listing needs little memory. */
class Listing {
  count = 0;
  private lastKey: Uint8Array = new Uint8Array();

  constructor(private readonly flags: Flags) {}

  /** False once the reader has gone. */
  add({ entries }: ListResult): Promise<boolean> {
    this.lastKey = entries.at(-1)?.key ?? this.lastKey;
    const lines = entries.map((entry) => {
      const { key, value } = entry;
      const first = this.count++ === 0;
      if (this.flags.json) return `${first ? '{"entries":[' : ","}${jsonLine(entry)}`;
      return this.flags.values ? `${plain(key)}\t${plain(value)}\n` : `${plain(key)}\n`;
    });
    return write(lines.join(""));
  }

  async end(next: Uint8Array | undefined): Promise<void> {
    if (this.flags.json) {
      await write(`${this.count === 0 ? '{"entries":[' : ""}],"more":${next !== undefined}}\n`);
    } else if (next) {
      const spelling = looksQuoted(plain(this.lastKey)) ? ", with --quoted," : "";
      notify(`There are more keys. Give the last one as --after${spelling} to go on.`);
    }
  }
}

function startOf(flags: Flags): Uint8Array {
  if (flags.after === undefined) return argumentBytes(flags.start ?? "", "start key", flags);
  // No key lies between a key and itself with a zero byte added.
  return Buffer.concat([argumentBytes(flags.after, "key", flags), Uint8Array.of(0)]);
}

async function list(prefixText: string, flags: Flags): Promise<void> {
  const prefix = argumentBytes(prefixText, "prefix", flags);
  let start: Uint8Array | undefined = startOf(flags);
  checkLimits({ $case: "list", value: { prefix, start, limit: 0 } });
  const listing = new Listing(flags);
  const left = (): number => Math.min((flags.limit ?? Infinity) - listing.count, PAGE_ENTRIES_MAX);

  // A receipt covers one command, and so one page.
  if (flags.receipt !== undefined) {
    const page = await callStore(flags, (kv, options) =>
      kv.list(prefix, { ...options, start, limit: left() }),
    );
    if (printsResult(flags) && (await listing.add(page))) await listing.end(page.next);
    return;
  }
  const readPages = async (client: Client<AnyReceipt>): Promise<void> => {
    const kv = new KvClient(client);
    while (start && left() > 0) {
      const page: ListResult = await kv.list(prefix, { start, limit: left() });
      if (!(await listing.add(page))) return;
      start = page.next;
    }
    await listing.end(start);
  };
  await withClient(flags, readPages, kvApp.name);
}

export function define(command: Command): void {
  examples(command, "destiny list", "destiny list users/ --values --limit 20")
    .argument("[prefix]", "only keys that begin with this", "")
    .option("--values", "print each value after its key and a tab")
    .option("--start <key>", "begin at this key")
    .addOption(new Option("--after <key>", "begin after this key").conflicts("start"))
    .addOption(quotedOption())
    .option("--limit <count>", "stop after this many", wholeNumber(1, Number.MAX_SAFE_INTEGER))
    .action(list);
  callFlags(command);
}
