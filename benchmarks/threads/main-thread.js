// What a put costs the thread that runs a replica's core, on real processes.
import { pathToFileURL } from "node:url";
import { limberingUp, ThreadMeter, withThreads } from "../../dist/tools/bench/threads.js";
import { measureSinglePuts } from "../../dist/tools/bench/measure.js";
import { settingsOf, sum } from "../support/script.js";

/** Where each build keeps its benchmark. */
const FOLDERS = { present: "dist/tools/bench", release: "dist/bench" };

/** The build in `root` runs its own replicas, and loads them with its own client if that batches. */
export async function benchIn(root, build = "present") {
  const load = (name) => import(pathToFileURL(`${root}/${FOLDERS[build]}/${name}.js`).href);
  return { ...(await load("local-cluster")), ...(await load("measure")) };
}

/** The mean over the replicas, in µs for each put: of the main thread, and of all the others. */
export function measureThreads({ withLocalCluster, measure }, flags, signal) {
  const options = { ...flags, signal, prepare: withThreads(flags.threads) };
  return withLocalCluster(options, async (cluster) => {
    await measure(cluster, limberingUp(flags.warmUp));
    const meter = new ThreadMeter(cluster.statusAddresses.map((_, id) => cluster.pid(id)));
    const drive = flags.single ? measureSinglePuts : measure;
    const result = await drive(cluster, { ...settingsOf(flags), onEdge: meter.onEdge });
    const uses = meter.per(result.writes);
    const mean = (part) => sum(uses.map((use) => use[part])) / uses.length;
    const { blocksPerSecond } = result.replicas[0];
    // One proposal of each block is the primary's.
    const batches = sum(result.replicas.map((one) => one.proposalsPerSecond)) - blocksPerSecond;
    return {
      writesPerSecond: result.writesPerSecond,
      putsPerBlock: result.writesPerSecond / blocksPerSecond,
      putsPerBatch: result.writesPerSecond / batches,
      mainUs: mean("mainUs"),
      othersUs: mean("othersUs"),
    };
  });
}
