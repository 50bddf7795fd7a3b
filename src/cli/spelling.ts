/** Keys and values as users write them: as they are, or spelt the way that output.ts prints them. */
import { Option } from "commander";
import * as z from "zod/mini";
import { UsageError } from "./exit.js";
import { argumentsAreUtf8 } from "./input.js";
import type { JsonBytes } from "./output.js";

export interface SpellingFlags {
  readonly quoted?: boolean;
}

const SPELLINGS = 'text in quotes, or { "base64": "..." } with padded base64';

function isJsonBytes(json: unknown): json is JsonBytes {
  // Half of a surrogate pair would be stored as U+FFFD.
  if (typeof json === "string") return !/\p{Cs}/u.test(json);
  const { base64, ...others } = (json ?? {}) as { base64?: unknown };
  if (typeof base64 !== "string" || Object.keys(others).length > 0) return false;
  // Node skips what it cannot read, so see that nothing was.
  return Buffer.from(base64, "base64").toString("base64") === base64;
}

/** Text stays text, so that it is copied only once its size has been checked. */
export const bytesField = z.pipe(
  z.custom<JsonBytes>(isJsonBytes, SPELLINGS),
  z.transform((json) => (typeof json === "string" ? json : Buffer.from(json.base64, "base64"))),
);

export function quotedOption(): Option {
  return new Option("--quoted", 'read keys and values as "destiny list" prints them');
}

/** Whether `--quoted` would read this as JSON. */
export function looksQuoted(text: string): boolean {
  return /^["{]/.test(text);
}

export function argumentBytes(text: string, what: string, { quoted }: SpellingFlags): Uint8Array {
  if (text.includes("\ufffd") && !argumentsAreUtf8()) {
    throw new UsageError(
      `The ${what} has U+FFFD, which here cannot be told from bytes that are not UTF-8. ` +
        `Add --quoted, and write it in double quotes with \\ufffd, or as {"base64":"..."}`,
    );
  }
  if (!quoted || !looksQuoted(text)) return Buffer.from(text);
  try {
    return Buffer.from(z.parse(bytesField, JSON.parse(text)));
  } catch {
    throw new UsageError(`With --quoted, a ${what} that begins with " or { must be ${SPELLINGS}`);
  }
}
