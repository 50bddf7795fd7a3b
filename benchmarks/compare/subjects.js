// What is measured. Each subject's `run` takes a timing and a setup, and uses a new cluster.
import { setTimeout as sleep } from "node:timers/promises";
import { withLocalCluster } from "../../dist/tools/bench/local-cluster.js";
import { measure } from "../../dist/tools/bench/measure.js";
import { measureCapped } from "../capped/measure.js";
import { withEtcd } from "../etcd/cluster.js";
import { measureEtcd } from "../etcd/measure.js";
import { cpuUs, onProgress, VALUE_BYTES } from "../support/script.js";

const BULK = { clients: 6, inFlight: 4096 };
export const CAP = { replicas: 7, bitsPerSecond: 10_000_000, valueBytes: VALUE_BYTES };

const SPREADS = ["leader", "all"].flatMap((to) =>
  [1, 8].map((connections) => ({ to, connections })),
);

function etcd(setups) {
  return {
    setups,
    needsEtcd: true,
    run: (settings, signal) => withEtcd(signal, (cluster) => measureEtcd(cluster, settings)),
  };
}

const drive = (cluster, settings) =>
  measure(cluster, { valueBytes: VALUE_BYTES, onProgress, ...settings });

function ours(protocol, setup) {
  return {
    setups: [setup],
    run: (settings, signal) =>
      withLocalCluster({ protocol, signal }, (cluster) => drive(cluster, settings)),
  };
}

function capped(protocol, loads) {
  return {
    setups: loads.map((inFlight) => ({ clients: 2 * CAP.replicas, inFlight })),
    // Whole batches end together on a slow link, so a short trial would be mostly chance.
    trialScale: 3,
    run: (settings, signal) => measureCapped({ ...CAP, protocol, ...settings }, signal),
  };
}

/** In the order in which they run, so that the sides of a ratio are close in time. */
export const SUBJECTS = {
  "etcd-4096": etcd(SPREADS.map((spread) => ({ ...spread, inFlight: 4096 }))),
  "destiny-4096": ours("destiny", BULK),
  // 41 transactions hold 4,096 puts.
  "etcd-txn": etcd(
    ["leader", "all"].flatMap((to) =>
      [12, 41, 123].map((inFlight) => ({ to, connections: 1, inFlight, writesPerCall: 100 })),
    ),
  ),
  "dqpbft-4096": ours("dqpbft", { ...BULK, clients: 8 }),
  "etcd-256": etcd(SPREADS.map((spread) => ({ ...spread, inFlight: 256 }))),
  "destiny-256": ours("destiny", { clients: 256, inFlight: 256 }),
  "etcd-1": etcd([{ to: "leader", connections: 1, inFlight: 1 }]),
  "destiny-1": ours("destiny", { clients: 1, inFlight: 1 }),
  "linear-hybster-capped": capped("linear-hybster", [112, 252, 504]),
  "destiny-capped": capped("destiny", [1008, 1512, 2016]),
};

/** Fills one cluster to `keys`, measures, fills it to ten times that, and measures again. */
function growth({ timing, repeats, keys: few, signal, record }) {
  return withLocalCluster({ signal }, async (cluster) => {
    for (const [name, keys] of [
      ["few-keys", few],
      ["many-keys", 10 * few],
    ]) {
      for (let i = 0; i < repeats; i++) {
        record(name, await drive(cluster, { ...BULK, ...timing, keys, fill: i === 0 }));
      }
    }
  });
}

const IDLE_SECONDS_MAX = 10;

/** Measures a cluster that has served some writes and has had a warm-up's time to settle. */
function idle({ timing, repeats, signal, record }) {
  return withLocalCluster({ signal }, async (cluster) => {
    const pause = (seconds) => sleep(1000 * seconds, undefined, { signal: cluster.signal });
    const spent = () => cluster.statusAddresses.map((_, id) => cpuUs(cluster.pid(id)).total);
    await drive(cluster, { clients: 3, inFlight: 256, warmUpSeconds: 0, seconds: 2 });
    await pause(timing.warmUpSeconds);
    for (let i = 0; i < repeats; i++) {
      const [startMs, before] = [performance.now(), spent()];
      await pause(Math.min(timing.seconds, IDLE_SECONDS_MAX));
      const seconds = (performance.now() - startMs) / 1000;
      const corePercent = spent().map((us, id) => (100 * (us - before[id])) / 1e6 / seconds);
      record("idle", { seconds, corePercent });
    }
  });
}

/** These keep one cluster over their repeats, and are named after their case. */
export const SERIES = { keys: growth, idle };
