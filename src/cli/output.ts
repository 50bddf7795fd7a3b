/** Shows stored bytes without losing any, and without letting them drive the terminal. */
import { isUtf8 } from "node:buffer";
import { table as columns } from "../tools/bench/report.js";

/** How bytes appear in JSON, both printed and in transaction files. */
export type JsonBytes = string | { base64: string };

function jsonBytes(bytes: Uint8Array): JsonBytes {
  const buffer = Buffer.from(bytes);
  return isUtf8(buffer) ? buffer.toString() : { base64: buffer.toString("base64") };
}

function escapeUnits(text: string): string {
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.split("").map(escape).join("");
}

/** Escapes line breaks, control characters and invisible ones, as JSON would spell them. */
export function printable(text: string): string {
  return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, escapeUnits);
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
  if (typeof text !== "string" || /^["{\s]|\s$|^$/.test(text)) return jsonLine(text);
  return printable(text) === text ? text : jsonLine(text);
}

/** Every column is set to the left. */
export function table(rows: readonly (readonly string[])[]): string {
  return columns(rows, Infinity);
}

export function print(...lines: string[]): void {
  process.stdout.write(`${lines.join("\n")}\n`);
}

/** Waits until the reader has taken it. False once the reader has gone. */
export function write(data: string | Uint8Array): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(data, (error) => resolve(!error)));
}

/** A word that a POSIX shell passes on unchanged. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
