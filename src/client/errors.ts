/** How a call can end without a result. The class says what became of the command. */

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
