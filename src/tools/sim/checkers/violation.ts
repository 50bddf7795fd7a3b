export type CheckerName =
  | "execution-order"
  | "slot-agreement"
  | "exactly-once"
  | "linearizability"
  | "self-contradiction"
  | "bad-proof"
  | "signed-twice"
  | "receipt-contradicted"
  | "false-blame"
  | "halt"
  | "progress"
  | "rate"
  | "one-state"
  | "stored-state";

/** A broken promise. Checkers throw it. */
export class Violation extends Error {
  override readonly name = "Violation";

  constructor(
    readonly checker: CheckerName,
    detail: string,
    options?: ErrorOptions,
  ) {
    super(`${checker}: ${detail}`, options);
  }
}

export function hex(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("hex");
}
