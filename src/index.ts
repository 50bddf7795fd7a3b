export { defineApp } from "./core/application.js";
export type {
  Application,
  CommandContext,
  ScanOptions,
  ScanPage,
  Store,
} from "./core/application.js";
export type { RoleName } from "./formats/cluster/configuration.js";

export { connect } from "./client/connect.js";
export type { Access, AccessEntry, CallOptions, Client, ConnectOptions } from "./client/api.js";
export type { Proved, SubmitResult } from "./client/results.js";
export type { ClusterStatus, InstanceStatus, ReplicaStatus } from "./client/status.js";
export {
  CommandFailedError,
  DestinyError,
  type ErrorCode,
  NotRunError,
  OutcomeUnknownError,
} from "./client/errors.js";
export { ConfigError } from "./formats/cluster/config-error.js";

export { verifyReceipt } from "./client/proofs.js";
export { type Receipt, ReceiptError, type VerifiedReceipt } from "./formats/receipt.js";

export { kvApp } from "./apps/kv/app.js";
export {
  type DelResult,
  type GetResult,
  type IncrResult,
  KvClient,
  type ListOptions,
  type ListResult,
  type OperationResult,
  type PutResult,
  type TxnResult,
} from "./apps/kv/client.js";
export type { Comparison, Operation, Txn } from "./apps/kv/txn.js";

export { type Replica, type ReplicaOptions, startReplica } from "./host/replica.js";
