/** Checks what callers pass, since JavaScript's are not held to the types. */
import { NotRunError } from "./errors.js";

/**
 * Gives bytes as they are, and a string as UTF-8. For anything else it throws a `NotRunError` that
 * calls the argument `what`. It also refuses a lone surrogate, which would become U+FFFD and so
 * make two strings one.
 */
export function toBytes(data: Uint8Array | string, what: string): Uint8Array {
  if (data instanceof Uint8Array) return data;
  if (data === undefined) {
    throw new NotRunError("invalid", `The ${what} is missing; give it as text or bytes`);
  }
  if (typeof data !== "string") {
    const found = data === null ? "null" : typeof data;
    throw new NotRunError("invalid", `The ${what} must be a string or a Uint8Array, not ${found}`);
  }
  if (!(data as string & { isWellFormed(): boolean }).isWellFormed()) {
    throw new NotRunError("invalid", `The ${what} is not valid Unicode; pass it as a Uint8Array`);
  }
  return Buffer.from(data);
}

export function positive(value: number, name: string): number {
  if (typeof value === "number" && value > 0) return value;
  throw new NotRunError("invalid", `${name} must be a number above 0, not ${String(value)}`);
}
