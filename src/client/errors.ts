/** How a call can end without a result. The class says what became of the command. */
import type { Receipt } from "../formats/receipt.js";

/** Why a call gave no result. docs/client.md gives the cause of each code. */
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

/** What a call rejects with. Its class, and its `outcome`, say what became of the command. */
export abstract class DestinyError extends Error {
  /** Whether the command was never sent, was refused by the cluster, or may have run. */
  abstract readonly outcome: "not-run" | "failed" | "unknown";

  /** `options.cause` becomes the error's `cause`. */
  constructor(
    /** Why the call gave no result. */
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

/** The command never left this process. It has not run and never will, so a retry is safe. */
export class NotRunError extends DestinyError {
  /** The name of the class. */
  override readonly name = "NotRunError";
  /** The command was not sent. */
  readonly outcome = "not-run";
}

/** The command was sent, and no proved answer came. It may have run or may yet run, at most once. */
export class OutcomeUnknownError extends DestinyError {
  /** The name of the class. */
  override readonly name = "OutcomeUnknownError";
  /** Read the command's effect before a retry. */
  readonly outcome = "unknown";
}

/** The cluster ran the command and refused it. It changed nothing, and the receipt proves that. */
export class CommandFailedError extends DestinyError {
  /** The name of the class. */
  override readonly name = "CommandFailedError";
  /** The command was refused. */
  readonly outcome = "failed";
  readonly #source: { readonly receipt: Receipt };

  /** `source.receipt` is read only when this error's `receipt` is. */
  constructor(code: ErrorCode, message: string, source: { readonly receipt: Receipt }) {
    super(code, message);
    this.#source = source;
  }

  /**
   * The proof of the refusal. An error cannot carry its client's type, so take this as an
   * `AnyReceipt` if the client asked for listed proofs.
   */
  get receipt(): Receipt {
    return this.#source.receipt;
  }
}
