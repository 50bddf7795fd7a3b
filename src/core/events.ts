import type { Outcome, Request } from "../formats/generated/client.js";
import type { Code } from "../formats/generated/history.js";

/** Steps that are counted by name. Most are recovery paths. */
export type Step =
  | "wish"
  | "slowness-wish"
  | "credit-withheld"
  | "relay-asked"
  | "view-proof"
  | "view-started"
  | "view-joined"
  | "entry-fetched"
  | "payload-pulled"
  | "no-op-proposed"
  | "probation-wait"
  | "reinstatement-wish"
  | "censorship-warning"
  | "censorship-wish"
  | "reference-asked"
  | "request-forwarded"
  | "assign-executed"
  | "repeat-answered"
  | "session-evicted"
  | "execution-share-asked"
  | "proof-doubted"
  | "busy"
  | "fast-path"
  | "slow-path"
  | "checkpoint-stable"
  | "snapshot-certified"
  | "log-trimmed"
  | "log-compacted"
  | "idle-cleaning"
  | "segment-mended"
  | "block-abandoned"
  | "transfer-started"
  | "transfer-finished"
  | "rejoined";

/** What the core tells its host's logs, metrics and checkers. Nothing depends on the listener. */
export type CoreEvent =
  | { kind: "step"; step: Step; instance?: number }
  /** A peer sent something that no correct replica sends. `reason` is a fixed code. */
  | { kind: "rejected"; from: number; reason: string }
  | { kind: "view"; instance: number; view: number; leader: number }
  | { kind: "proposed"; instance: number; position: number; bytes: number }
  | { kind: "committed"; instance: number; position: number; digest: Uint8Array }
  /** `fresh` is true when the commands behind `results` ran just now. */
  | {
      kind: "request";
      height: number;
      request: Request;
      outcome: Outcome;
      fresh: boolean;
      results: readonly Uint8Array[];
    }
  | { kind: "block"; height: number; digest: Uint8Array; resultsRoot: Uint8Array; commands: number }
  /** Time that a batch coordinated here spent in one phase. */
  | { kind: "phase"; phase: "queue" | "commit" | "execute" | "prove"; durationMs: number }
  /** The application's present code runs the blocks above this height. */
  | { kind: "upgraded"; height: number }
  | { kind: "key-revoked"; key: Uint8Array }
  /** ThreshSign has lost its state or was rolled back. The replica goes on without voting. */
  | { kind: "signer-locked" };

/** Why a replica that was started with new application code runs no blocks yet. */
export interface UpgradeWait {
  /**
   * "peers": to hear how far `replicas` ran with the earlier code. "snapshot": for a certified
   * snapshot of the last block that the earlier code ran, which `replicas` say that they did.
   */
  readonly awaits: "peers" | "snapshot";
  readonly replicas: readonly number[];
  /** The last block of the earlier code, as far as this replica knows. */
  readonly height: number;
}

/** Thrown out of the core when a valid proof contradicts this replica's own execution. */
export class DivergenceError extends Error {
  override readonly name = "DivergenceError";

  constructor(readonly height: number) {
    super(`This replica's state differs from the cluster's at height ${height}`);
  }
}

/** Thrown out of the core when a block that runs again after a restart comes out otherwise. */
export class ReplayError extends Error {
  override readonly name = "ReplayError";

  constructor(readonly height: number) {
    super(`Block ${height} ran again after the restart, and its outcome differs from the first`);
  }
}

interface UpgradeFacts {
  readonly earlier: Code;
  readonly present: Code;
  /** The last block that the earlier code ran: on `replicas` if "unsafe", or else here. */
  readonly height: number;
  readonly replicas: readonly number[];
}

/**
 * Thrown out of the core when its new code cannot take over. "unsafe": too few replicas hold the
 * state that the earlier code left. "overtaken": `replicas` have gone on from an earlier block.
 */
export class UpgradeError extends Error {
  override readonly name = "UpgradeError";

  constructor(
    readonly why: "unsafe" | "overtaken",
    readonly facts: UpgradeFacts,
  ) {
    super(`The upgrade of the application is refused at block ${facts.height}: ${why}`);
  }
}

/** Thrown by the state store when a row lies in a segment that must first be fetched again. */
export class UnreadableRow extends Error {
  override readonly name = "UnreadableRow";

  constructor() {
    super("A row lies in a segment that is missing or damaged");
  }
}
