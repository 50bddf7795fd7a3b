// Overwrites one set of keys again and again, and watches the replicas' disks.
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { note, sum } from "../support/script.js";
import { MB, withStore, writeAll } from "./store.js";

const STATE_BYTES = 30 * MB;

/** The replica is running, so a file may be gone by the time that it is measured. */
function diskBytes(directory) {
  const paths = readdirSync(directory, { recursive: true }).map((name) => join(directory, name));
  return sum(paths.map((path) => statSync(path, { throwIfNoEntry: false })?.size ?? 0));
}

export function measureOverwrites(cluster, replicaDirs, { passes, valueBytes }) {
  return withStore(cluster, async (kv) => {
    note(`Writing the same ${STATE_BYTES / MB} MB of keys ${passes} times`);
    const bytesAfterPass = [];
    let stateBytes;
    for (let pass = 0; pass < passes; pass++) {
      stateBytes = await writeAll(kv, STATE_BYTES, valueBytes);
      bytesAfterPass.push(Math.max(...replicaDirs.map((dir) => diskBytes(join(dir, "data")))));
    }
    const peakBytesByThird = [0, 1, 2].map((third) =>
      Math.max(...bytesAfterPass.slice((third * passes) / 3, ((third + 1) * passes) / 3)),
    );
    return { stateBytes, writtenBytes: passes * stateBytes, peakBytesByThird, bytesAfterPass };
  });
}
