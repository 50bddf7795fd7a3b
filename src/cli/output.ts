/** Shows stored bytes without losing any, and without letting them drive the terminal. */
import { isUtf8 } from "node:buffer";
import { inert, printable } from "../formats/printable.js";
import { table as columns } from "../tools/bench/report.js";

export { printable };

/** How bytes appear in JSON, both printed and in transaction files. */
export type JsonBytes = string | { base64: string };

function jsonBytes(bytes: Uint8Array): JsonBytes {
  const buffer = Buffer.from(bytes);
  return isUtf8(buffer) ? buffer.toString() : { base64: buffer.toString("base64") };
}

/** One line of JSON. Bytes become `JsonBytes`, a bigint decimal text, and undefined null. */
export function jsonLine(value: unknown): string {
  // The holder is read, because a Buffer has been through its own toJSON by now.
  function replace(this: Record<string, unknown>, name: string, field: unknown): unknown {
    const original = this[name];
    if (original instanceof Uint8Array) return jsonBytes(original);
    return typeof field === "bigint" ? field.toString() : (field ?? null);
  }
  return printable(JSON.stringify(value, replace));
}

/** Plain text as it is; anything that could be mistaken for something else as JSON. */
export function plain(bytes: Uint8Array): string {
  const text = jsonBytes(bytes);
  if (typeof text !== "string" || /^["{\s]|\s$|^-?$/.test(text)) return jsonLine(text);
  return printable(text) === text ? text : jsonLine(text);
}

/** Every column is set to the left. */
export function table(rows: readonly (readonly string[])[]): string {
  return columns(rows, Infinity);
}

/**
 * A pipe or file gets exactly `data`, and a terminal nothing that it would act on. Resolves once the
 * reader has taken it, and to false if it has gone or the write has failed, which exit.ts reports.
 */
export function write(data: string | Uint8Array): Promise<boolean> {
  const shown = process.stdout.isTTY ? inert(Buffer.from(data).toString()) : data;
  return new Promise((resolve) => process.stdout.write(shown, (error) => resolve(!error)));
}

export function print(...lines: string[]): void {
  void write(`${lines.join("\n")}\n`);
}

/** Tells the user something that is no part of the result, on standard error. */
export function notify(text: string): void {
  process.stderr.write(`${inert(text)}\n`);
}

/** A word that a POSIX shell passes on unchanged. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
