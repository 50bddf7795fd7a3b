/** Checks JSON against a schema, with errors that a person can act on. Runs in a browser. */
import { hexToBytes } from "@noble/hashes/utils.js";
import * as z from "zod/mini";
import { conceal } from "../secrets.js";
import { ConfigError } from "./config-error.js";

export { ConfigError };

const QUOTE_LENGTH_MAX = 80;
const PROBLEMS_MAX = 5;
/** More than any list or object of our formats has, and deeper than any lies. */
const ENTRIES_MAX = 4096;
const DEPTH_MAX = 6;

/** Shows a value from a file, shortened, and with no key and nothing that a terminal would act on. */
export function quote(value: unknown): string {
  if (Array.isArray(value)) return `a list of ${value.length}`;
  if (typeof value === "object" && value !== null) return "an object";
  if (typeof value !== "string") return String(value);
  // Enough is searched for a key that only begins within what is shown.
  const text = conceal(value.slice(0, 2 * QUOTE_LENGTH_MAX));
  const isWhole = text.length <= QUOTE_LENGTH_MAX && value.length <= 2 * QUOTE_LENGTH_MAX;
  const short = isWhole ? text : `${text.slice(0, QUOTE_LENGTH_MAX)}...`;
  return JSON.stringify(short).replace(/\p{C}/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);
}

function fieldName(path: readonly PropertyKey[]): string {
  const parts = path.map((part) => {
    if (typeof part === "number") return `[${part}]`;
    return /^\w{1,31}$/.test(String(part)) ? `.${String(part)}` : `[${quote(part)}]`;
  });
  return parts.join("").replace(/^\./, "") || "the top level";
}

const TYPE_NAMES: Record<string, string> = {
  array: "a list",
  object: "an object",
  record: "an object",
  string: "text in quotes",
  boolean: "true or false",
  int: "a whole number",
};

/** What was expected, for a schema that does not say so itself. */
function expectation(issue: z.core.$ZodRawIssue): string {
  const unit = { array: " entries", string: " characters" }[issue["origin"] as string] ?? "";
  switch (issue.code) {
    case "invalid_type":
      return TYPE_NAMES[issue.expected] ?? `a ${issue.expected}`;
    case "invalid_value":
      return `one of ${issue.values.map(quote).join(", ")}`;
    case "too_big":
      return `at most ${issue.maximum}${unit}`;
    case "too_small":
      return `at least ${issue.minimum}${unit}`;
    case "unrecognized_keys": {
      const known = Object.keys((issue.inst as z.core.$ZodObject)._zod.def.shape);
      return `one of ${known.join(", ")}`;
    }
    default:
      return "another value";
  }
}

interface Cut {
  readonly field: string;
  readonly entries: number;
}

/**
 * `json` with its overlong lists and objects cut short, and noted in `cuts`. A schema records every
 * fault in every entry, which for a million takes gigabytes and overflows the stack.
 */
function abridged(json: unknown, path: readonly PropertyKey[], cuts: Cut[]): unknown {
  const isData = typeof json === "object" && json !== null && !ArrayBuffer.isView(json);
  if (!isData || path.length > DEPTH_MAX) return json;
  const known = cuts.length;
  const names = Array.isArray(json) ? undefined : Object.keys(json);
  const { length } = names ?? (json as unknown[]);
  if (length > ENTRIES_MAX) cuts.push({ field: fieldName(path), entries: length });
  const entries = Array.from({ length: Math.min(length, ENTRIES_MAX) }, (_, i) => {
    const name = names?.[i] ?? i;
    return [name, abridged(Reflect.get(json, name), [...path, name], cuts)] as const;
  });
  if (cuts.length === known) return json;
  return names ? Object.fromEntries(entries) : entries.map(([, value]) => value);
}

function describe(issue: z.core.$ZodIssue, secret: boolean): string {
  if (issue.code === "unrecognized_keys") {
    const field = fieldName([...issue.path, issue.keys[0] ?? ""]);
    return `${field} is not a known field: expected ${issue.message}`;
  }
  const field = fieldName(issue.path);
  if (issue.input === undefined) return `${field} is missing: expected ${issue.message}`;
  return `${field}: expected ${issue.message}${secret ? "" : `, found ${quote(issue.input)}`}`;
}

/**
 * Gives `json` as `schema` reads it, or names `source`, each wrong field and what was expected. A
 * schema's own error messages are noun phrases that follow "expected". With `secret`, no value
 * is shown.
 */
export function parseFields<T>(
  schema: z.core.$ZodType<T>,
  json: unknown,
  source: string,
  { secret = false } = {},
): T {
  const cuts: Cut[] = [];
  const input = abridged(json, [], cuts);
  const result = z.safeParse(schema, input, { error: expectation, reportInput: true });
  if (cuts[0]) {
    const { field, entries } = cuts[0];
    const own = result.error?.issues.find(
      ({ path, code }) => code !== "unrecognized_keys" && fieldName(path) === field,
    );
    const expected = own?.message ?? "far fewer";
    throw new ConfigError(`${source}: ${field}: expected ${expected}, found ${entries} entries`);
  }
  if (result.success) return result.data;
  const { issues } = result.error;
  const lines = issues.slice(0, PROBLEMS_MAX).map((i) => `${source}: ${describe(i, secret)}`);
  if (issues.length > PROBLEMS_MAX) lines.push(`and ${issues.length - PROBLEMS_MAX} more`);
  throw new ConfigError(lines.join("\n"));
}

/** The first two fields of every JSON file that we write. */
export interface FileFormat {
  readonly format: string;
  /** The newest. */
  readonly version: number;
}

/** `format` at the version that `json` claims, if that is an older one. All of them are read. */
export function asClaimed(format: FileFormat, json: unknown): FileFormat {
  const version = (json as { version?: unknown } | null | undefined)?.version;
  const isOlder =
    Number.isInteger(version) && Number(version) >= 1 && Number(version) < format.version;
  return isOlder ? { ...format, version: Number(version) } : format;
}

/** Refuses another kind of file, or a newer version, before looking at any other field. */
export function parseFormat<T>(
  expected: FileFormat,
  schema: z.core.$ZodType<T>,
  json: unknown,
  source: string,
  options: { secret?: boolean } = {},
): T {
  if (typeof json !== "object" || json === null || Array.isArray(json)) {
    throw new ConfigError(`${source}: expected an object with "format": "${expected.format}"`);
  }
  const { format, version, ...fields } = json as Record<string, unknown>;
  if (format !== expected.format) {
    const found = format === undefined ? "none" : quote(format);
    throw new ConfigError(
      `${source}: format: expected "${expected.format}", found ${found}. Is this the right file?`,
    );
  }
  if (typeof version === "number" && version > expected.version) {
    throw new ConfigError(
      `${source} is ${expected.format} version ${version}, and this program reads up to ` +
        `version ${expected.version}. Upgrade destiny-bft.`,
    );
  }
  if (version !== expected.version) {
    const found = version === undefined ? "none" : quote(version);
    throw new ConfigError(`${source}: version: expected ${expected.version}, found ${found}`);
  }
  return parseFields(schema, fields, source, options);
}

export function hexField(bytes: number): z.ZodMiniType<Uint8Array> {
  const error = `${2 * bytes} hexadecimal digits`;
  const digits = z.refine<string>((s) => s.length === 2 * bytes && /^[\da-f]*$/i.test(s), error);
  return z.pipe(
    z.string(error).check(digits),
    z.transform((text): Uint8Array => hexToBytes(text)),
  );
}

export function wholeField(min: number, max: number): z.ZodMiniType<number> {
  const error = `a whole number from ${min} to ${max}`;
  return z.number(error).check(z.refine((n) => Number.isInteger(n) && n >= min && n <= max, error));
}

const TIME = 'a time from 1970 to 2199, written like "2027-01-31T09:00:00.000Z"';

/** Each time has one spelling, and is a safe integer even in microseconds. */
export const timeField = z.iso
  .datetime({ precision: 3, abort: true, error: TIME })
  .check(z.regex(/^(19[7-9]|2[01])/, TIME));

const NAME = "a name of 1 to 64 characters, none of them a control character";
export const nameField = z.string(NAME).check(z.regex(/^[^\p{Cc}\p{Cs}]{1,64}$/u, NAME));
