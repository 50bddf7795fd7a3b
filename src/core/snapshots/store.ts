/** Where a replica keeps its snapshots. */
export type SnapshotStore = object;
