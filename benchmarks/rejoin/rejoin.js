// Fills a cluster, empties its last replica, and has that rejoin under a steady load.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { latestCertificate } from "../../dist/host/storage/backup.js";
import { prepareRejoin } from "../../dist/host/storage/data-directory.js";
import { peakMemoryBytes, readPage } from "../../dist/tools/bench/usage.js";
import { Workload } from "../../dist/tools/bench/workload.js";
import { note, VALUE_BYTES } from "../support/script.js";
import { MB, TIMEOUT_MS, withStore, writeAll } from "./store.js";

const WRITES_IN_FLIGHT = 32;
const POLL_MS = 200;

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

export function measureRejoin(cluster, replicaDirs, { stateMb, valueBytes }) {
  const id = replicaDirs.length - 1;
  const data = join(replicaDirs[id], "data");

  async function until(what, reached) {
    const deadlineMs = performance.now() + TIMEOUT_MS;
    while (!(await reached())) {
      if (performance.now() > deadlineMs) throw new Error(`Gave up waiting until ${what}.`);
      await sleep(POLL_MS, undefined, { signal: cluster.signal });
    }
  }

  return withStore(cluster, async (kv, client) => {
    note(`Writing ${stateMb} MB`);
    const stateBytes = await writeAll(kv, stateMb * MB, valueBytes);

    note(`Emptying replica ${id}, and starting it again`);
    await cluster.kill(id);
    rmSync(data, { recursive: true });
    prepareRejoin(data);
    const stopWrites = startWrites(kv);
    const startMs = performance.now();
    cluster.start(id);
    const isReady = async () =>
      (await readPage(cluster.statusAddresses[id], "/readyz")) !== undefined;
    await until("it is ready", isReady);
    const seconds = (performance.now() - startMs) / 1000;
    const peakBytes = peakMemoryBytes(cluster.pid(id));
    const tally = await stopWrites();

    // A replica whose snapshot differs from the certified one in any byte stops.
    note("Comparing its whole state with the others', through a snapshot");
    const { height } = (await client.access.snapshot()).receipt.proof;
    await until("it is certified", () => latestCertificate(`${data}/snapshots`)?.height >= height);
    const peaks = replicaDirs.map((_, replica) => peakMemoryBytes(cluster.pid(replica)));
    const peakBytesAfterSnapshot = peaks.pop();
    const othersPeakBytes = Math.max(...peaks);
    return { stateBytes, seconds, ...tally, peakBytes, peakBytesAfterSnapshot, othersPeakBytes };
  });
}
