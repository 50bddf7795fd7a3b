/** Bytes as cells that a spreadsheet leaves alone, and that a program can turn back into the bytes. */
import { isUtf8 } from "node:buffer";
import { asBuffer } from "../formats/bytes.js";
import { inert } from "../formats/printable.js";

const BINARY_MARK = "base64:";
const TEXT_MARK = "'";
/** A spreadsheet keeps no more digits of a number. */
const EXACT_BELOW = 1e15;

/** No formula, number, time or error begins like this. */
const SAFE_START = /^[\p{L}{[/_]/u;
/** But truth values, dates such as "May 5" and amounts such as "USD 5" do. */
const CONVERTED =
  /^(?:(?:true|false)\s*$|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s\-/.,]*\d|[a-z]{1,3}[\s$]+-?\d)/i;

function spell(bytes: Buffer): string {
  const text = isUtf8(bytes) ? bytes.toString() : undefined;
  if (text === undefined || inert(text) !== text) return BINARY_MARK + bytes.toString("base64");
  const isSafe = SAFE_START.test(text) && !CONVERTED.test(text) && !text.startsWith(BINARY_MARK);
  return isSafe || text === "" ? text : TEXT_MARK + text;
}

export function csvCell(value: Uint8Array | string | number | undefined): string {
  if (value === undefined) return "";
  if (typeof value === "number") return `${value < EXACT_BELOW ? "" : TEXT_MARK}${value}`;
  const cell = spell(typeof value === "string" ? Buffer.from(value) : asBuffer(value));
  return /[\s",;]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell;
}
