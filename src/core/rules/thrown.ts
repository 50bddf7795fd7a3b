/**
 * What an application threw, as a failure's text. The runtime words its errors differently in each
 * version, so of those only the kind may become a result.
 */
const ENGINE_ERRORS = [TypeError, RangeError, SyntaxError, ReferenceError, URIError, EvalError];
const NOT_AN_ERROR = "a value was thrown";

/** The functions of `node:assert` whose message begins with their caller's, if it gave one. */
const COMPARISONS = /^(!=|(not)?(deep)?(strict)?equal|match|doesNotMatch)$/i;

/** What version 1 records. It lets the text of some of Node's errors through. */
export function describeInVersion1(thrown: unknown): string {
  const kind = ENGINE_ERRORS.find((type) => thrown instanceof type);
  if (kind) return kind.name;
  const message = thrown instanceof Error ? thrown.message : thrown;
  return typeof message === "string" ? message : NOT_AN_ERROR;
}

export function describePortably(thrown: unknown): string {
  if (typeof thrown === "string") return thrown;
  if (!isError(thrown) || typeof thrown.message !== "string") return NOT_AN_ERROR;
  const kind = kindOf(thrown);
  // To word a failed `assert.ok`, Node parses its line of source. Some versions throw if they cannot.
  if (kind === "SyntaxError" && originOf(thrown).startsWith("node:internal/deps/acorn/")) {
    return "AssertionError";
  }
  if (kind !== "Error") return kind;
  if ("code" in thrown && thrown.code === "ERR_ASSERTION") return describeAssertion(thrown);
  // Many of Node's errors have no code, and an application's may have any.
  return isMarkedByNode(thrown) || originOf(thrown) !== "" ? kind : thrown.message;
}

/** Of any realm. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || ["Error", "DOMException"].includes(tagOf(value));
}

/** Memory and system-call failures depend on the host, so they must never become a result. */
export function isHostError(error: Error): boolean {
  if ("syscall" in error || ("code" in error && error.code === "ERR_MEMORY_ALLOCATION_FAILED"))
    return true;
  return isRangeError(error, "Array buffer allocation failed");
}

export function isStackOverflow(thrown: unknown): boolean {
  return isRangeError(thrown, "Maximum call stack size exceeded");
}

/** The whole message: one that merely quotes a client's text must not stop every replica. */
function isRangeError(thrown: unknown, message: string): boolean {
  if (thrown instanceof RangeError) return thrown.message === message;
  return isError(thrown) && thrown.message === message && kindOf(thrown) === "RangeError";
}

/** The name of the nearest class that is the runtime's own, in any realm. */
function kindOf(error: Error): string {
  if (tagOf(error) === "DOMException") return "DOMException";
  // Where the runtime lacks this class, compiled code makes a plain error with its name.
  if (error.name === "SuppressedError") return error.name;
  for (let at = Reflect.getPrototypeOf(error); at; at = Reflect.getPrototypeOf(at)) {
    const type: unknown = Reflect.getOwnPropertyDescriptor(at, "constructor")?.value;
    if (typeof type !== "function" || !type.name.endsWith("Error")) continue;
    if (Function.prototype.toString.call(type).endsWith("{ [native code] }")) return type.name;
  }
  return "Error";
}

function tagOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice("[object ".length, -1);
}

function describeAssertion(
  error: Error & { generatedMessage?: unknown; operator?: unknown },
): string {
  const { generatedMessage, message, operator = "fail" } = error;
  if (generatedMessage) return "AssertionError";
  if (operator === "==" || operator === "fail") return message;
  // Later versions of Node add the two values' difference below the caller's message.
  return COMPARISONS.test(String(operator)) ? message.replace(/\n.*/s, "") : "AssertionError";
}

/** The module of Node's own in which an error was made, or "". */
function originOf({ stack, message }: Error): string {
  if (typeof stack !== "string") return "";
  // The message may quote a client, and so hold what looks like a frame.
  const quoted = stack.indexOf(`: ${message}`);
  const frames = quoted < 0 ? stack : stack.slice(quoted + message.length);
  const frame = /\n {4}at (.*)/.exec(frames)?.[1] ?? "";
  return /(?:^| \()(node:.*)/.exec(frame)?.[1] ?? "";
}

/** Node hides its own frames from some of the errors that it marks. */
function isMarkedByNode(error: Error): boolean {
  return [error, Reflect.getPrototypeOf(error) ?? {}]
    .flatMap((holder) => Object.getOwnPropertySymbols(holder))
    .some((symbol) => symbol.description === "kIsNodeError");
}
