import { hex } from "./checkers/violation.js";

/** Shows a message or event on one line, with byte strings cut short and empty fields left out. */
export function describe(value: unknown): string {
  if (value instanceof Uint8Array) {
    return value.length === 32 ? hex(value).slice(0, 6) : `${value.length}B`;
  }
  if (Array.isArray(value)) return `[${value.map(describe).join(" ")}]`;
  if (typeof value !== "object" || value === null) return String(value);
  if ("$case" in value && "value" in value) return `${String(value.$case)}${describe(value.value)}`;
  const fields = Object.entries(value).flatMap(([name, field]: [string, unknown]) => {
    if (field === undefined || field === false || /^(signature|attestations?|share)$/.test(name)) {
      return [];
    }
    if ((field as ArrayLike<unknown>).length === 0) return [];
    return name === "body" || name === "kind" ? describe(field) : `${name}=${describe(field)}`;
  });
  return `{${fields.join(" ")}}`;
}
