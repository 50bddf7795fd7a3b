/** Tells a programmer of an option that a call ignores. Runs in a browser. */

/** A program may make names up as it runs, so the warnings that are remembered have a bound. */
const WARNINGS_MAX = 100;
const CODE = "DESTINY_UNKNOWN_OPTION";

const given = new Set<string>();

function warnOnce(text: string): void {
  if (given.size > WARNINGS_MAX || given.has(text)) return;
  const isLast = given.add(text).size > WARNINGS_MAX;
  const message = isLast ? "More options are unknown, and are ignored without a warning" : text;
  const { process, console } = globalThis as Partial<typeof globalThis>;
  if (process?.emitWarning) process.emitWarning(message, { type: "DestinyWarning", code: CODE });
  else console?.warn(message);
}

/**
 * Warns, once in a process, of each option of `call` that is set and is not among `known`. It never
 * throws, since programs that pass such an option must go on running. No value is shown.
 */
export function warnOfUnknownOptions(
  call: string,
  options: unknown,
  known: readonly string[],
): void {
  if (options === undefined || options === null) return;
  if (typeof options !== "object" || Array.isArray(options) || ArrayBuffer.isView(options)) {
    // With no options to take, this is likely the index that `map` passes.
    if (known.length === 0) return;
    return warnOnce(`${call} ignores options that are not an object: { ${known.join(", ")} }`);
  }
  for (const name in options) {
    if (known.includes(name) || (options as Record<string, unknown>)[name] === undefined) continue;
    const shown = /^[\w$.-]{1,40}$/.test(name)
      ? `the unknown option "${name}"`
      : "an unknown option";
    warnOnce(`${call} ignores ${shown}. It takes ${known.join(", ") || "no options"}`);
  }
}
