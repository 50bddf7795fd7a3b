/** What a command reads from its arguments and from standard input. */
import { isUtf8 } from "node:buffer";
import fs from "node:fs";
import { Socket } from "node:net";
import type { Readable } from "node:stream";
import { fileError, readJsonFile } from "../files/json.js";
import { ConfigError } from "../formats/cluster/fields.js";
import { parseJson } from "../formats/cluster/json-text.js";
import { UsageError } from "./exit.js";

const STANDARD_INPUT = "standard input";

/** Node turns any byte that is not UTF-8 into U+FFFD. Undefined if there is no telling whether it did. */
export function argumentsAreUtf8(): boolean | undefined {
  if (process.platform === "win32" || !process.argv.join().includes("\ufffd")) return true;
  // npx is a Node program too, and hands on what its own Node made of the bytes.
  const { npm_lifecycle_event: launcher, npm_lifecycle_script: launched = "" } = process.env;
  if (launcher === "npx" && /^"?destiny\b/.test(launched)) return undefined;
  try {
    return isUtf8(fs.readFileSync("/proc/self/cmdline"));
  } catch {
    return undefined;
  }
}

/** Node puts /dev/null in place of a closed descriptor, and unlike a shell opens it for writing too. */
function standardInputIsClosed(): boolean {
  try {
    const input = fs.fstatSync(0);
    if (!input.isCharacterDevice() || input.rdev !== fs.statSync("/dev/null").rdev) return false;
    return fs.writeSync(0, "\n") > 0;
  } catch {
    return false;
  }
}

/** Stops reading as soon as the input is past the limit. */
export async function readStandardInput(what: string, bytesMax: number): Promise<Uint8Array> {
  if (standardInputIsClosed()) {
    throw new UsageError(`Standard input is closed, so there is no ${what} to read`);
  }
  // For what it does not know how to read, such as a directory, Node makes up an empty stream.
  const stdin: Readable = process.stdin;
  const input = stdin instanceof Socket ? stdin : fs.createReadStream("", { fd: 0 });
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const chunk of input as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      bytes += chunk.length;
      if (bytes <= bytesMax) continue;
      throw new ConfigError(
        `The ${what} is past the limit of ${bytesMax} bytes. Split it into parts`,
      );
    }
  } catch (error) {
    throw fileError("read", STANDARD_INPUT, error);
  }
  return Buffer.concat(chunks);
}

/** Reads a JSON file, or standard input for "-". `source` is what an error should call it. */
export async function readJsonInput(
  file: string,
  what: string,
  bytesMax: number,
): Promise<{ json: unknown; source: string }> {
  if (file !== "-") return { json: readJsonFile(file, bytesMax), source: file };
  const json = parseJson(await readStandardInput(what, bytesMax), STANDARD_INPUT);
  return { json, source: STANDARD_INPUT };
}
