/** Checks what callers pass, since JavaScript's are not held to the types. */
import { isBytes } from "../formats/bytes.js";
import { warnOfUnknownOptions } from "../formats/options.js";
import { NotRunError } from "./errors.js";

export const CALL_OPTIONS = ["signal", "timeoutMs"];

/** Options with more than `submit` knows, which a call has checked and may now hand on to it. */
const checked = new WeakSet<object>();

/** Names a wrong argument. Only a number is repeated, since text may be a secret in the wrong place. */
export function shown(value: unknown): string {
  return typeof value === "number" || value === null ? String(value) : typeof value;
}

export function checkSize(what: string, bytes: number, bytesMax: number): void {
  if (bytes <= bytesMax) return;
  throw new NotRunError("limit", `The ${what} has ${bytes} bytes; the limit is ${bytesMax}`);
}

/**
 * Gives bytes as they are, and a string as UTF-8. For anything else it throws a `NotRunError` that
 * calls the argument `what`. It also refuses a lone surrogate, which would become U+FFFD and so
 * make two strings one.
 */
export function toBytes(data: Uint8Array | string, what: string): Uint8Array;
/** Also refuses more than `bytesMax` bytes, with the code "limit", before it copies any. */
// eslint-disable-next-line @typescript-eslint/unified-signatures -- the first is the released one
export function toBytes(data: Uint8Array | string, what: string, bytesMax: number): Uint8Array;
export function toBytes(data: Uint8Array | string, what: string, bytesMax = Infinity): Uint8Array {
  if (isBytes(data)) {
    checkSize(what, data.length, bytesMax);
    return data;
  }
  if (data === undefined) {
    throw new NotRunError("invalid", `The ${what} is missing; give it as text or bytes`);
  }
  if (typeof data !== "string") {
    const found = data === null ? "null" : typeof data;
    throw new NotRunError("invalid", `The ${what} must be a string or a Uint8Array, not ${found}`);
  }
  // No unit of a string takes more than three bytes, so a short one need not be measured.
  if (3 * data.length > bytesMax) checkSize(what, Buffer.byteLength(data), bytesMax);
  if (!(data as string & { isWellFormed(): boolean }).isWellFormed()) {
    throw new NotRunError("invalid", `The ${what} is not valid Unicode; pass it as a Uint8Array`);
  }
  return Buffer.from(data);
}

export function positive(value: number, name: string): number {
  if (typeof value === "number" && value > 0) return value;
  throw new NotRunError("invalid", `${name} must be a number above 0, not ${shown(value)}`);
}

/**
 * Gives a process warning, once, for each option of `call` that is not among those `known`. The
 * same object can then go to `submit`, which does not warn of it again.
 */
export function checkOptions(call: string, options: unknown, known: readonly string[]): void {
  if (options === undefined) return;
  warnOfUnknownOptions(call, options, known);
  if (typeof options !== "object" || options === null || ArrayBuffer.isView(options)) return;
  for (const name in options) if (!CALL_OPTIONS.includes(name)) return void checked.add(options);
}

export function checkSubmitOptions(options: object | undefined, known = CALL_OPTIONS): void {
  if (options !== undefined && !checked.has(options)) {
    warnOfUnknownOptions("submit", options, known);
  }
}
