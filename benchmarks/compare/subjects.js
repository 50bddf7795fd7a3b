// What is measured. A subject's `run` takes a setup with its timing, and uses a new cluster. Its
// `bench` has the flags, the signal, and the launcher that goes before each server's command.
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath, pathToFileURL } from "node:url";
import { withLocalCluster } from "../../dist/tools/bench/local-cluster.js";
import { measure } from "../../dist/tools/bench/measure.js";
import { buildCommit } from "../../scripts/build-commit.js";
import { measureCapped } from "../capped/measure.js";
import { withEtcd } from "../etcd/cluster.js";
import { measureEtcd } from "../etcd/measure.js";
import { measureDisk } from "../state/disk.js";
import { measureRejoin } from "../state/rejoin.js";
import { KeySet, withStore } from "../state/store.js";
import { cpuUs, note, onProgress, VALUE_BYTES } from "../support/script.js";

const BULK = { clients: 6, inFlight: 4096 };
export const CAP = { replicas: 7, bitsPerSecond: 10_000_000, valueBytes: VALUE_BYTES };

/** Long enough for many snapshots and compactions. */
const HEAVY = { warmUpSeconds: 15, seconds: 30, trialSeconds: 3 };
/** With few calls in flight, the figures are steady once the code is compiled. */
const LIGHT = { warmUpSeconds: 15, seconds: 10, trialSeconds: 2 };
/** Whole batches end together on a slow link, so a short run would be mostly chance. */
const SLOW_LINKS = { warmUpSeconds: 8, seconds: 20, trialSeconds: 9 };
const IDLE = { warmUpSeconds: 10, seconds: 10 };

/** A subject's own timing, but for what the flags set. */
export const timingOf = (timing, flags) => ({
  warmUpSeconds: flags.warmUp ?? timing.warmUpSeconds,
  seconds: flags.seconds ?? timing.seconds,
});

const spreads = (inFlight) =>
  ["leader", "all"].flatMap((to) => [1, 8].map((connections) => ({ to, connections, inFlight })));

function etcd(timing, setups) {
  return {
    timing,
    setups,
    needsEtcd: true,
    run: (settings, bench) => withEtcd(bench, (cluster) => measureEtcd(cluster, settings)),
  };
}

const optionsOf = ({ signal, launcher }, protocol) => ({
  protocol,
  signal,
  node: () => [...launcher, process.execPath],
});

const drive = (cluster, settings) =>
  measure(cluster, { valueBytes: VALUE_BYTES, onProgress, ...settings });

function ours(timing, setup, protocol = "destiny") {
  return {
    timing,
    setups: [setup],
    run: (settings, bench) =>
      withLocalCluster(optionsOf(bench, protocol), (cluster) => drive(cluster, settings)),
  };
}

const listed = (clients, inFlight) => ours(LIGHT, { clients, inFlight, proof: "listed" });

function capped(protocol, loads) {
  return {
    timing: SLOW_LINKS,
    setups: loads.map((inFlight) => ({ clients: 2 * CAP.replicas, inFlight })),
    run: (settings, { signal, launcher }) =>
      measureCapped({ ...CAP, protocol, launcher, ...settings }, signal),
  };
}

function disk(_, bench) {
  const { diskMb: stateMb, diskValueBytes: valueBytes, diskWait: idleSeconds } = bench.flags;
  return withLocalCluster(optionsOf(bench), (cluster) =>
    measureDisk(cluster, { stateMb, valueBytes, idleSeconds }),
  );
}

/** In the order in which they run, so that the sides of a ratio are close in time. */
export const SUBJECTS = {
  // 41 transactions hold 4,096 puts.
  "etcd-txn": etcd(
    HEAVY,
    ["leader", "all"].flatMap((to) =>
      [12, 41, 123].map((inFlight) => ({ to, connections: 1, inFlight, writesPerCall: 100 })),
    ),
  ),
  "destiny-4096": ours(HEAVY, BULK),
  "etcd-4096": etcd(HEAVY, spreads(4096)),
  "dqpbft-4096": ours(HEAVY, { ...BULK, clients: 8 }, "dqpbft"),
  "etcd-64": etcd(LIGHT, spreads(64)),
  "destiny-64": listed(1, 64),
  "etcd-16": etcd(LIGHT, spreads(16)),
  "destiny-16": listed(16, 16),
  "etcd-256": etcd(LIGHT, spreads(256)),
  "destiny-256": listed(256, 256),
  "destiny-1-listed": listed(1, 1),
  "etcd-1": etcd(LIGHT, [{ to: "leader", connections: 1, inFlight: 1 }]),
  "destiny-1-threshold": ours(LIGHT, { clients: 1, inFlight: 1 }),
  "linear-hybster-capped": capped("linear-hybster", [56, 112, 252]),
  "destiny-capped": capped("destiny", [1512, 2016, 3024]),
  disk: { timing: {}, setups: [{}], run: disk },
};

/** Fills one cluster to `keys`, measures, fills it to ten times that, and measures again. */
function growth(bench, record) {
  const { keys: few, repeats } = bench.flags;
  const load = { ...BULK, ...timingOf(HEAVY, bench.flags) };
  return withLocalCluster(optionsOf(bench), async (cluster) => {
    for (const [name, keys] of [
      ["few-keys", few],
      ["many-keys", 10 * few],
    ]) {
      for (let i = 0; i < repeats; i++) {
        record(name, await drive(cluster, { ...load, keys, fill: i === 0 }));
      }
    }
  });
}

/** Fills a cluster of the release and one of this build. Each rests while the other is measured. */
async function rejoin(bench, record) {
  const { rejoinMb: stateMb, rejoinValueBytes: valueBytes, repeats } = bench.flags;
  const releaseRoot = pathToFileURL(`${buildCommit()}/`);
  const release = await import(new URL("dist/bench/local-cluster.js", releaseRoot).href);
  const cliIn = (root) => fileURLToPath(new URL("dist/cli/main.js", root));

  async function inTurn(sides) {
    for (const { name, cluster } of sides) {
      note(`${name}: writing ${stateMb} MB`);
      await withStore(cluster, (kv) => new KeySet(kv, { stateMb, valueBytes }).fill());
    }
    for (let i = 0; i < repeats; i++) {
      for (const { name, cluster, cli } of sides) record(name, await measureRejoin(cluster, cli));
    }
  }
  await release.withLocalCluster(optionsOf(bench), (old) =>
    withLocalCluster(optionsOf(bench), (cluster) =>
      inTurn([
        { name: "release-rejoin", cluster: old, cli: cliIn(releaseRoot) },
        { name: "destiny-rejoin", cluster, cli: cliIn(new URL("../..", import.meta.url)) },
      ]),
    ),
  );
}

/** Measures a cluster that has served some writes and has had a warm-up's time to settle. */
function idle(bench, record) {
  const timing = timingOf(IDLE, bench.flags);
  return withLocalCluster(optionsOf(bench), async (cluster) => {
    const pause = (seconds) => sleep(1000 * seconds, undefined, { signal: cluster.signal });
    const spent = () => cluster.statusAddresses.map((_, id) => cpuUs(cluster.pid(id)).total);
    await drive(cluster, { clients: 3, inFlight: 256, warmUpSeconds: 0, seconds: 2 });
    await pause(timing.warmUpSeconds);
    for (let i = 0; i < bench.flags.repeats; i++) {
      const [startMs, before] = [performance.now(), spent()];
      await pause(timing.seconds);
      const seconds = (performance.now() - startMs) / 1000;
      const corePercent = spent().map((us, id) => (100 * (us - before[id])) / 1e6 / seconds);
      record("idle", { seconds, corePercent });
    }
  });
}

/** These keep their clusters over the repeats, and are named after their case. */
export const SERIES = { keys: growth, rejoin, idle };
