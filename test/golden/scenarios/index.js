// The source of each golden log: a cluster, and a function that writes its entries. Limits appear
// here as plain numbers, since they are the release's and must not follow the checkout's.
import { accessCommands } from "./access.js";
import { assigns } from "./assigns.js";
import { costs, kvCosts, overdueKeys, repeats, storedResults } from "./budgets.js";
import { commandLimits, failures } from "./commands.js";
import { digests } from "./digests.js";
import { encodings } from "./encodings.js";
import { fullBlocks, fullBlockShares } from "./full-blocks.js";
import { kvCommands, kvLimits } from "./kv.js";
import { malformedBatches, malformedRequests } from "./malformed.js";
import { orderEntries, widestCluster } from "./ordering.js";
import { protocols } from "./protocols.js";
import { scans } from "./scans.js";
import {
  eviction,
  lateEviction,
  outcomes,
  sessionLimits,
  smallResults,
  smallTable,
} from "./sessions.js";
import { snapshotChunks, snapshotSchedule } from "./snapshots.js";
import { cleaning, largeSegments, middlingSegments, smallSegments } from "./state-log.js";

export const SCENARIOS = {
  access: accessCommands,
  assigns,
  "command-limits": commandLimits,
  digests,
  eviction,
  "eviction-late": lateEviction,
  "eviction-small-table": smallTable,
  failures,
  "full-blocks": fullBlocks,
  "full-block-shares": fullBlockShares,
  "kv-commands": kvCommands,
  "kv-limits": kvLimits,
  "malformed-batches": malformedBatches,
  "malformed-requests": malformedRequests,
  "order-entries": orderEntries,
  outcomes,
  ...protocols,
  scans,
  "session-limits": sessionLimits,
  "snapshot-chunks": snapshotChunks,
  "snapshot-schedule": snapshotSchedule,
  "v2-cleaning": cleaning,
  "v2-costs": costs,
  "v2-encodings": encodings,
  "v2-kv-costs": kvCosts,
  "v2-overdue-keys": overdueKeys,
  "v2-repeats": repeats,
  "v2-segments-large": largeSegments,
  "v2-segments-middling": middlingSegments,
  "v2-segments-small": smallSegments,
  "v2-small-results": smallResults,
  "v2-stored-results": storedResults,
  "widest-cluster": widestCluster,
};
