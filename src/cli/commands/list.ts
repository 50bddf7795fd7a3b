import type { Command } from "commander";
import { kvApp } from "../../apps/kv/app.js";
import { KvClient, type ListResult } from "../../apps/kv/client.js";
import { PAGE_ENTRIES_MAX } from "../../apps/kv/limits.js";
import type { Client } from "../../client/api.js";
import { examples, wholeNumber } from "../flags.js";
import { argumentBytes } from "../input.js";
import { jsonLine, plain, write } from "../output.js";
import { type CallFlags, callFlags, callStore, withClient } from "../with-client.js";

interface Flags extends CallFlags {
  readonly values?: boolean;
  readonly start?: string;
  readonly limit?: number;
}

/** Prints each page as it comes, so that a long listing needs little memory. */
class Listing {
  count = 0;

  constructor(private readonly flags: Flags) {}

  /** False once the reader has gone. */
  add({ entries }: ListResult): Promise<boolean> {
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
      process.stderr.write("There are more keys. Give the last one as --start to go on.\n");
    }
  }
}

async function list(prefixText: string, flags: Flags): Promise<void> {
  const prefix = argumentBytes(prefixText, "prefix");
  let start: Uint8Array | undefined = argumentBytes(flags.start ?? "", "start key");
  const listing = new Listing(flags);
  const left = (): number => Math.min((flags.limit ?? Infinity) - listing.count, PAGE_ENTRIES_MAX);

  // A receipt covers one command, and so one page.
  if (flags.receipt !== undefined) {
    const page = await callStore(flags, (kv, options) =>
      kv.list(prefix, { ...options, start, limit: left() }),
    );
    if (await listing.add(page)) await listing.end(page.next);
    return;
  }
  const readPages = async (client: Client): Promise<void> => {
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
    .option("--limit <count>", "stop after this many", wholeNumber(1, Number.MAX_SAFE_INTEGER))
    .action(list);
  callFlags(command);
}
