/** The engine's part of `destiny-bft/client`. A built-in application's client may import no more. */
export type { Problem, ProblemCause } from "../diagnosis/problems.js";
export type { ProofKind } from "../formats/proof-kind.js";
export { ConfigError } from "../formats/cluster/config-error.js";
export type { RoleName } from "../formats/cluster/configuration.js";
export {
  type AnyReceipt,
  type ListedReceipt,
  type Receipt,
  ReceiptError,
  type VerifiedReceipt,
} from "../formats/receipt.js";
export type {
  Access,
  AccessEntry,
  CallOptions,
  Client,
  ConnectOptions,
  ProofOptions,
} from "./api.js";
export { checkOptions, toBytes } from "./arguments.js";
export { connect } from "./connect.js";
export {
  CommandFailedError,
  DestinyError,
  type ErrorCode,
  NotRunError,
  OutcomeUnknownError,
} from "./errors.js";
export { verifyReceipt } from "./proofs.js";
export { type Proved, type SubmitResult, withReceipt } from "./results.js";
export type { ClusterStatus, InstanceStatus, ReplicaStatus } from "./status.js";
