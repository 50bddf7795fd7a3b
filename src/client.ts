/** `destiny-bft/client`: all that a program needs to call a cluster. It loads none of a replica. */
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
export * from "./client/index.js";
