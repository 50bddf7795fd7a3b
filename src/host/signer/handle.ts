/** A signer as its host holds it, whichever process it runs in. */
import type { Signer } from "../../trusted/contract.js";

export const LOCKED_WARNING =
  "signer is locked: this replica executes and serves, but does not vote";

export interface OpenSigner {
  readonly signer: Signer;
  /** While it is `unreachable`, calls wait. */
  state(): "ready" | "locked" | "unreachable";
  /** Calls not yet answered never will be. */
  close(): Promise<void>;
}

export interface SignerEvents {
  /** The signer will never answer again, so the process must stop. */
  readonly onFailure: (error: Error) => void;
  /** For the log: a fixed message, and what led to it. */
  readonly onWarning: (message: string, cause: string) => void;
}
