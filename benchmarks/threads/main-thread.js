// What a put costs the thread that runs a replica's core, on real processes.
import { pathToFileURL } from "node:url";
import { cpuUs, settingsOf, sum, withThreads } from "../support/script.js";

/** Where each build keeps its benchmark. */
const FOLDERS = { present: "dist/tools/bench", release: "dist/bench" };

/** The build in `root` runs its own replicas, and loads them with its own client. */
export async function benchIn(root, build = "present") {
  const load = (name) => import(pathToFileURL(`${root}/${FOLDERS[build]}/${name}.js`).href);
  return { ...(await load("local-cluster")), ...(await load("measure")) };
}

/** The mean over the replicas, in µs for each put: of the main thread, and of all the others. */
export function measureThreads({ withLocalCluster, measure }, flags, signal) {
  const options = { ...flags, signal, prepare: withThreads(flags.threads) };
  return withLocalCluster(options, async (cluster) => {
    const pids = cluster.statusAddresses.map((_, id) => cluster.pid(id));
    const spent = {};
    function onEdge(edge) {
      spent[edge] = {
        main: sum(pids.map((pid) => cpuUs(`${pid}/task/${pid}`).total)),
        all: sum(pids.map((pid) => cpuUs(pid).total)),
      };
      flags.onEdge?.(edge, pids);
    }
    const result = await measure(cluster, { ...settingsOf(flags), onEdge });
    const per = (part) => (spent.end[part] - spent.start[part]) / result.writes / pids.length;
    return {
      writesPerSecond: result.writesPerSecond,
      putsPerBlock: result.writesPerSecond / result.replicas[0].blocksPerSecond,
      mainUs: per("main"),
      othersUs: per("all") - per("main"),
    };
  });
}
