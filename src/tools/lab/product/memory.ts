/** Storage for a replica that never restarts. */
import type { Journal, StateStore } from "../../../core/ports.js";
import type { SnapshotStore } from "../../../core/snapshot-store.js";
import { defined } from "../../../formats/assert.js";
import type { Machine } from "../model/machine.js";

/** Keeps payloads, which all replicas share, and drops records, which only a restart would read. */
export function memoryJournal(machine: Machine): Journal {
  const payloads: Uint8Array[] = [];
  return {
    replay: unmodelled("restarts"),
    append: () => {},
    appendPayload: (payload) => payloads.push(payload) - 1,
    readPayload: (location) => defined(payloads[location], "a payload in the journal"),
    sync: (done) => machine.sync(done),
    start: () => 0,
    unsyncedBytes: () => 0,
    end: () => payloads.length,
    trim: () => {},
  };
}

function unmodelled(what: string): () => never {
  return () => {
    throw new Error(`The lab does not model ${what}`);
  };
}

export function memoryState(machine: Machine): StateStore {
  const rows = new Map<string, Uint8Array | undefined>();
  return {
    get: (key) => rows.get(key),
    scan: unmodelled("scans"),
    apply(writes, ready) {
      for (const [key, value] of writes) rows.set(key, value);
      machine.after(0, ready);
    },
  };
}

const never = unmodelled("snapshots");

export const NO_SNAPSHOTS: SnapshotStore = {
  state: { flush: never, freeze: never, stage: never },
  certificates: () => [],
  saveCertificates: never,
  hasChunk: () => false,
  readChunk: () => undefined,
  writeChunk: never,
  sweep: () => {},
};
