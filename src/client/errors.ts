/** How a call can end without a result. The class says what became of the command. */
import type { Receipt } from "../formats/receipt.js";

export type ErrorCode =
  | "aborted"
  | "application"
  | "busy"
  | "closed"
  | "expired"
  | "forbidden"
  | "invalid"
  | "limit"
  | "mismatch"
  | "timeout"
  | "unauthorized"
  | "unavailable";

export abstract class DestinyError extends Error {
  abstract readonly outcome: "not-run" | "failed" | "unknown";

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

/** The command never left this process. It has not run and never will, so a retry is safe. */
export class NotRunError extends DestinyError {
  override readonly name = "NotRunError";
  readonly outcome = "not-run";
}

/** The command was sent, and no proved answer came. It may have run or may yet run, at most once. */
export class OutcomeUnknownError extends DestinyError {
  override readonly name = "OutcomeUnknownError";
  readonly outcome = "unknown";
}

/** The cluster ran the command and refused it. It changed nothing, and the receipt proves that. */
export class CommandFailedError extends DestinyError {
  override readonly name = "CommandFailedError";
  readonly outcome = "failed";
  readonly #source: { readonly receipt: Receipt };

  constructor(code: ErrorCode, message: string, source: { readonly receipt: Receipt }) {
    super(code, message);
    this.#source = source;
  }

  get receipt(): Receipt {
    return this.#source.receipt;
  }
}
