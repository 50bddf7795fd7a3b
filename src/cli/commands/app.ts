import { hash } from "node:crypto";
import type { Command } from "commander";
import { checkOutputFile, replaceFile } from "../../files/output-file.js";
import { isPackFile } from "../../loading/source-kinds.js";
import { examples } from "../flags.js";
import { findModule } from "../load-app.js";
import { print } from "../output.js";
import { bundle } from "../pack/bundle.js";
import { framePack } from "../pack/frame.js";
import { tryBundle } from "../pack/trial.js";
import { interruptible } from "../signals.js";

interface Flags {
  readonly out: string;
  readonly json?: boolean;
}

const EXAMPLE = "destiny app pack tickets.ts --out tickets.pack.mjs";

export function define(command: Command): void {
  const packing = command
    .command("pack")
    .summary("Bundle an application and its dependencies into one file")
    .description(
      "Bundle an application, TypeScript and dependencies included, into one file that runs where " +
        "nothing is installed, and print its SHA-256. Replicas that hold different packs refuse each other.",
    )
    .argument("<entry>", "the module whose default export is the application")
    .requiredOption("--out <file>", "where to write the pack; only an earlier pack is replaced")
    .option("--json", "print JSON")
    .action(pack);
  examples(packing, EXAMPLE);
  examples(command, EXAMPLE);
}

/** No source of a pack is itself a pack, so this guards the entry and all that it imports. */
function checkReplaceable(out: string): void {
  const found = checkOutputFile(out);
  if (!found || (found.isFile() && found.size === 0) || isPackFile(out)) return;
  throw new Error(`${out} exists and is not a pack, so it is not replaced. Choose another name`);
}

async function pack(entry: string, { out, json }: Flags): Promise<void> {
  const path = findModule(entry, "Name the application's module");
  if (isPackFile(path)) throw new Error(`${entry} is a pack already. Give it to --app as it is`);
  checkReplaceable(out);
  const body = await bundle(path, entry);
  const { name, version } = await tryBundle(body, entry);
  const text = framePack(body);
  await interruptible(() => {
    checkReplaceable(out);
    replaceFile(out, text);
  });
  const packed = { file: out, name, version, hash: hash("sha256", text) };
  print(json ? JSON.stringify(packed) : packed.hash);
}
