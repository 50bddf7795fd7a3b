import { DEFAULT_TUNING, type Tuning } from "../../../core/config.js";
import { DEFAULT_RULES, type Rules } from "../../../formats/cluster/configuration.js";
import type { ServerMessage } from "../../../formats/generated/client.js";
import { PIPELINE_DEPTH_MAX } from "../../../formats/limits.js";
import type { Domain, Hash } from "../../../formats/signed-bytes.js";
import type { StandInClientKey, StandInKeys } from "../../sim/stand-in-crypto.js";
import type { AgreementChecker } from "./checker.js";
import type { Calibration } from "./costs.js";
import type { Machine } from "./machine.js";
import type { Network } from "./network.js";
import type { Workload } from "./workload.js";

export const DOMAIN: Domain = { cluster: new Uint8Array(32), epoch: 0 };

/** Wide-area settings, the same for all protocols. No snapshot falls within a run. */
export const RULES: Rules = {
  ...DEFAULT_RULES,
  pipelineDepth: PIPELINE_DEPTH_MAX,
  window: 4 * PIPELINE_DEPTH_MAX,
  checkpointInterval: PIPELINE_DEPTH_MAX,
  sessionsPerKey: 2 ** 20,
  snapshotLogBytes: 2 ** 40,
};

/** One stand-in command is a whole batch. */
export const TUNING: Tuning = {
  ...DEFAULT_TUNING,
  timeoutMs: 4000,
  lingerMs: 25,
  batchCommands: 1,
};

/** What the replicas and clients of one case share. */
export interface World {
  readonly network: Network;
  readonly costs: Calibration;
  readonly keys: StandInKeys;
  readonly clientKey: StandInClientKey;
  readonly hash: Hash;
  readonly workload: Workload;
  /** `TUNING`, unless each put is simulated by itself. */
  readonly tuning: Tuning;
  readonly unfilled: boolean;
  readonly checker: AgreementChecker;
  reply(sender: Machine, connection: number, message: ServerMessage): void;
  count(step: string): void;
}
