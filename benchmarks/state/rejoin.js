// Empties a cluster's last replica, and has that rejoin under a steady load. It uses only the command
// and the status port, so that it serves for the release too.
import { execFileSync } from "node:child_process";
import { rmSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { peakMemoryBytes, readMetrics, readPage } from "../../dist/tools/bench/usage.js";
import { Workload } from "../../dist/tools/bench/workload.js";
import { VALUE_BYTES } from "../support/script.js";
import { dataDir, replicaDir, TIMEOUT_MS, withStore } from "./store.js";

const WRITES_IN_FLIGHT = 32;
const POLL_MS = 100;

/** Keeps the paper's writes in flight, until the result is called. That gives their tally. */
function startWrites(kv) {
  const workload = new Workload(VALUE_BYTES);
  const tally = { writes: 0, longestWriteMs: 0 };
  let running = true;
  const write = async () => {
    while (running) {
      const startMs = performance.now();
      await kv.put(workload.key(), workload.value());
      tally.longestWriteMs = Math.max(tally.longestWriteMs, performance.now() - startMs);
      tally.writes++;
    }
  };
  const ended = Promise.all(Array.from({ length: WRITES_IN_FLIGHT }, write));
  // A failure is thrown to whoever stops the writes.
  ended.catch(() => {});
  return async () => {
    running = false;
    await ended;
    return tally;
  };
}

/** `cli` is the command of the build that the cluster runs. */
export function measureRejoin(cluster, cli) {
  const id = cluster.statusAddresses.length - 1;
  const status = cluster.statusAddresses[id];

  async function until(what, reached) {
    const deadlineMs = performance.now() + TIMEOUT_MS;
    while (!(await reached())) {
      if (performance.now() > deadlineMs) throw new Error(`Gave up waiting until ${what}.`);
      await sleep(POLL_MS, undefined, { signal: cluster.signal });
    }
  }

  return withStore(cluster, async (kv, client) => {
    await cluster.kill(id);
    rmSync(dataDir(cluster, id), { recursive: true });
    execFileSync(process.execPath, [cli, "rejoin", "--dir", replicaDir(cluster, id)]);
    const stopWrites = startWrites(kv);
    const startMs = performance.now();
    cluster.start(id);
    await until("it is ready", async () => (await readPage(status, "/readyz")) !== undefined);
    const rejoinSeconds = (performance.now() - startMs) / 1000;
    const tally = await stopWrites();

    // A replica whose snapshot differs from the certified one stops.
    const { height } = (await client.access.snapshot()).receipt.proof;
    const certified = async () => (await readMetrics(status))?.total("destiny_snapshot_height");
    await until("its next snapshot is certified", async () => (await certified()) >= height);
    return { rejoinSeconds, ...tally, memoryBytes: peakMemoryBytes(cluster.pid(id)) };
  });
}
