export { defineApp } from "./core/application.js";
export type {
  Application,
  CommandContext,
  RoleName,
  ScanOptions,
  ScanPage,
  Store,
} from "./core/application.js";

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
export { ConfigError } from "./cluster/config-error.js";

export { verifyReceipt } from "./client/proofs.js";
export { type Receipt, ReceiptError, type VerifiedReceipt } from "./client/receipt.js";

export { kvApp } from "./kv/app.js";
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
} from "./kv/client.js";
export type { Comparison, Operation, Txn } from "./kv/txn.js";

export { type Replica, type ReplicaOptions, startReplica } from "./replica/replica.js";
