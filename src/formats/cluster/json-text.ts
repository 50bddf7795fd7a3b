/** JSON as editors and shells save it: UTF-8 or UTF-16, marked or not. Runs in a browser. */
import { ConfigError } from "./fields.js";

/** Far more than any of our files has. Parsed, a value of three bytes can take a hundred. */
const VALUES_MAX = 500_000;

/** JSON begins with an ASCII character, so a zero among the first two bytes means UTF-16. */
function encodingOf([first, second]: Uint8Array): string {
  if (first === 0 || (first === 0xfe && second === 0xff)) return "utf-16be";
  if (second === 0 || (first === 0xff && second === 0xfe)) return "utf-16le";
  return "utf-8";
}

function decodeText(bytes: Uint8Array, source: string): string {
  const encoding = encodingOf(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const lossy = new TextDecoder(encoding).decode(bytes);
    throw new ConfigError(
      `${source}: ${placeOf(lossy, lossy.indexOf("\ufffd"))} is not valid ` +
        `${encoding.toUpperCase()}. Save the file as UTF-8.`,
    );
  }
  if (text.includes("\0")) {
    throw new ConfigError(`${source} is not UTF-8 or UTF-16 text. Save the file as UTF-8.`);
  }
  return text.replace(/^\ufeff+/, "");
}

function placeOf(text: string, position: number): string {
  const lineEnd = /\r\n?|\n/g;
  const before = text.slice(0, position);
  let [line, start] = [1, 0];
  for (; lineEnd.test(before); line++) start = lineEnd.lastIndex;
  return `line ${line}, column ${before.length - start + 1}`;
}

/** The place of the quote that ends the string which opens at `start`, or past the text's end. */
function closingQuote(text: string, start: number): number {
  let i = start + 1;
  while (i < text.length && text[i] !== '"') i += text[i] === "\\" ? 2 : 1;
  return i;
}

/** Counts without building anything. Each value but the first follows a comma or an opening. */
function refuseTooManyValues(text: string, source: string): void {
  for (let i = 0, values = 0; i < text.length; i++) {
    const char = text[i];
    if (char === '"') i = closingQuote(text, i);
    else if ((char === "," || char === "[" || char === "{") && ++values > VALUES_MAX) {
      throw new ConfigError(
        `${source} has more than the limit of ${VALUES_MAX} values. Is it the right file?`,
      );
    }
  }
}

/** Where parsing fails. Engines' messages quote the text, which may be secret, and often no place. */
function faultIn(text: string): number {
  const failsEarly = (length: number): boolean => {
    try {
      JSON.parse(text.slice(0, length));
      return false;
    } catch (error) {
      const { message } = error as Error;
      const position = /at position (\d+)/.exec(message)?.[1];
      return position === undefined ? !/end of/i.test(message) : Number(position) < length;
    }
  };
  let [good, bad] = [0, text.length + 1];
  while (bad - good > 1) {
    const middle = (good + bad) >>> 1;
    if (failsEarly(middle)) bad = middle;
    else good = middle;
  }
  return good;
}

/** `JSON.parse` would keep the last of two equal names and say nothing. `text` is valid JSON. */
function refuseRepeatedNames(text: string, source: string): void {
  const open: Set<string>[] = [];
  let [start, end] = [0, 0];
  for (let i = 0; i < text.length; i++) {
    const char = text[i];
    if (char === "{") open.push(new Set());
    else if (char === "}") open.pop();
    else if (char === '"') {
      start = i;
      i = closingQuote(text, i);
      end = i + 1;
    } else if (char === ":") {
      const name = JSON.parse(text.slice(start, end)) as string;
      if (open.at(-1)?.has(name)) {
        throw new ConfigError(
          `${source}: ${placeOf(text, start)}: this field is given twice. Remove one.`,
        );
      }
      open.at(-1)?.add(name);
    }
  }
}

export function parseJson(bytes: Uint8Array, source: string): unknown {
  const text = decodeText(bytes, source);
  if (text.trim() === "") throw new ConfigError(`${source} is empty: expected JSON`);
  refuseTooManyValues(text, source);
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    const position = faultIn(text);
    const hint =
      position === text.length
        ? "It ends too early: is the file complete?"
        : "Look for a stray or missing comma, a comment, or quotes that are not straight and double.";
    throw new ConfigError(`${source}: ${placeOf(text, position)} is not valid JSON. ${hint}`);
  }
  refuseRepeatedNames(text, source);
  return json;
}
