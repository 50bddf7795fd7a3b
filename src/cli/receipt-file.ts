/** `--receipt FILE`. */
import { appendFileSync, fstatSync, type Stats, statSync } from "node:fs";
import { fileError, readJsonFile } from "../files/json.js";
import { checkOutputFile, replaceFile } from "../files/output-file.js";
import { ConfigError } from "../formats/cluster/fields.js";
import { COMMAND_BYTES_MAX, RESULT_BYTES_MAX } from "../formats/limits.js";
import { type AnyReceipt, LISTED_RECEIPT_FORMAT, RECEIPT_FORMAT } from "../formats/receipt.js";
import { failToReport } from "./exit.js";
import { uninterrupted } from "./signals.js";

/** Two digits a byte, two bytes a digit in UTF-16, and room for the rest. */
export const RECEIPT_FILE_BYTES_MAX = 5 * (COMMAND_BYTES_MAX + RESULT_BYTES_MAX);

const FIELDS = Object.keys({
  ...RECEIPT_FORMAT,
  cluster: 0,
  epoch: 0,
  command: 0,
  result: 0,
  failed: 0,
  request: 0,
  commandPath: 0,
  requestPath: 0,
  proof: 0,
} satisfies Record<keyof AnyReceipt, unknown>);

/** The shell has opened this one, and has already decided whether to empty it. */
const DESCRIPTOR = /^\/(dev|proc\/self)\/fd\/\d+$/;

/** The stream of ours that `path` names, such as /dev/stdout. Opening it again would empty a log. */
function streamAt(path: string): NodeJS.WriteStream | undefined {
  if (path === "-") return process.stdout;
  const found = statSync(path, { throwIfNoEntry: false });
  const same = ({ dev, ino }: Stats): boolean => dev === found?.dev && ino === found.ino;
  return [process.stdout, process.stderr].find(({ fd }) => same(fstatSync(fd)));
}

function holdsOnlyAReceipt(path: string): boolean {
  try {
    const json = readJsonFile(path, RECEIPT_FILE_BYTES_MAX) as AnyReceipt;
    const known = Object.keys(json).every((name) => FIELDS.includes(name));
    const named = [RECEIPT_FORMAT, LISTED_RECEIPT_FORMAT].some(
      ({ format }) => format === json.format,
    );
    return known && named && json.proof !== undefined;
  } catch {
    return false;
  }
}

function checkReplaceable(path: string): void {
  const found = checkOutputFile(path);
  if (!found?.isFile() || found.size === 0 || DESCRIPTOR.test(path)) return;
  if (!holdsOnlyAReceipt(path)) throw new ConfigError(`${path} exists and is not a receipt`);
}

/** Run before anything is sent, since a receipt cannot be asked for afterwards. */
export function checkReceiptFile(path: string): void {
  try {
    if (!streamAt(path)) checkReplaceable(path);
  } catch (error) {
    const { message } = fileError("write", path, error);
    throw new Error(`${message}. Nothing was sent; give --receipt another file`, { cause: error });
  }
}

async function writeReceipt(path: string, receipt: AnyReceipt): Promise<void> {
  // One line, so that appending makes a log with a receipt on each.
  const text = `${JSON.stringify(receipt, undefined, path === "-" ? 0 : 2)}\n`;
  const stream = streamAt(path);
  if (stream) {
    return new Promise((resolve, reject) => {
      stream.write(text, (error) => (error ? reject(error) : resolve()));
    });
  }
  // Something else may have been put there while the command ran.
  checkReplaceable(path);
  // Either may wait for a reader, so Ctrl-C must stay able to end it.
  const isSpecial =
    DESCRIPTOR.test(path) || statSync(path, { throwIfNoEntry: false })?.isFile() === false;
  if (isSpecial) appendFileSync(path, text);
  else uninterrupted(() => replaceFile(path, text));
}

/** Never throws: the command has run, and its result is still to be printed. */
export async function saveReceipt(path: string, receipt: AnyReceipt): Promise<void> {
  try {
    await writeReceipt(path, receipt);
  } catch (error) {
    const { message } = fileError("write", path === "-" ? "the receipt" : path, error);
    const outcome = receipt.failed ? "failed" : "did run, so do not repeat it";
    failToReport(`${message}. The receipt is lost. The command ${outcome}`);
  }
}
