/** `--receipt FILE`. */
import { accessSync, constants, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { fileError } from "../files/json.js";
import { ConfigError } from "../formats/cluster/fields.js";
import { COMMAND_BYTES_MAX, RESULT_BYTES_MAX } from "../formats/limits.js";
import { type Receipt, RECEIPT_FORMAT } from "../formats/receipt.js";

/** Two digits a byte, two bytes a digit in UTF-16, and room for the rest. */
export const RECEIPT_FILE_BYTES_MAX = 5 * (COMMAND_BYTES_MAX + RESULT_BYTES_MAX);

/** Run before anything is sent, since a receipt cannot be asked for afterwards. */
export function checkReceiptFile(path: string): void {
  try {
    const found = statSync(path, { throwIfNoEntry: false });
    accessSync(found ? path : dirname(path), constants.W_OK);
    if (!found || (found.size === 0 && !found.isDirectory())) return;
    const small = found.size <= RECEIPT_FILE_BYTES_MAX;
    if (small && readFileSync(path).includes(RECEIPT_FORMAT.format)) return;
    throw new ConfigError(`${path} exists and is not a receipt`);
  } catch (error) {
    const { message } = fileError("write", path, error);
    throw new Error(`${message}. Nothing was sent; give --receipt another file`, { cause: error });
  }
}

export function saveReceipt(path: string, receipt: Receipt): void {
  try {
    writeFileSync(path, `${JSON.stringify(receipt, undefined, 2)}\n`);
  } catch (error) {
    const { message } = fileError("write", path, error);
    const outcome = receipt.failed ? "failed" : "did run, so do not repeat it";
    throw new Error(`${message}. The command ${outcome}`, { cause: error });
  }
}
