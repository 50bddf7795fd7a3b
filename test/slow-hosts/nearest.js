// Clients that are given no replica, beside clients placed by hand, over the round trips of real regions.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { KvClient } from "../../dist/index.js";
import { oneWayMs } from "../../dist/tools/lab/model/regions.js";
import { createCluster } from "../support/cluster.js";
import { LOOPBACK } from "../support/net.js";
import { ShapedLinks } from "./links.js";
import { atRate, seconds, watch } from "./measure.js";

/** The first is the primary, and its next id is far from it. */
const REPLICAS = ["eastus", "uksouth", "westus", "southeastasia", "canadacentral"];
/** Two have a replica of their own. The finest distance comes last, when the code is compiled. */
const CLIENTS = ["northeurope", "westus2", "southeastasia", "eastus"];
const SLOWDOWN_MAX = 1.1;
/** No region needs this long. A host that is so busy hides the distances. */
const PLACED_MS_MAX = 1000;
const CALLS_PER_SECOND = 1;
const SETTLE_SECONDS = 6;
const MEASURE_SECONDS = 20;

/** Hosts are replicas' ids or clients' regions. */
const regionOf = (host) => REPLICAS[host] ?? host;
const roundTripMs = (from, to) => 2 * oneWayMs(regionOf(from), regionOf(to));

/** The cluster file as a region's clients have it. */
async function fileIn(region, cluster, links) {
  const file = JSON.parse(readFileSync(cluster.clusterFile, "utf8"));
  for (const { id, address } of cluster.replicas)
    file.replicas[id].address = `${LOOPBACK}:${await links.relay(region, id, address.port)}`;
  return file;
}

/**
 * A region has one default client for each replica, so one starts at each. One is placed at the
 * nearest replica that will stay up. Two more show that the place matters. They are at the next
 * nearest, since a client leaves a replica that is much slower than the others.
 */
async function clientsIn(region, cluster, links, doomed) {
  const file = await fileIn(region, cluster, links);
  const ids = [...REPLICAS.keys()].sort((a, b) => roundTripMs(region, a) - roundTripMs(region, b));
  const living = ids.filter((id) => id !== doomed);
  const connect = (replicas) =>
    Promise.all(
      replicas.map(
        async (id) => new KvClient(await cluster.connect({ cluster: file, replica: id })),
      ),
    );
  return {
    free: await connect(ids.map(() => undefined)),
    placed: await connect([living[0]]),
    misplaced: await connect(living.slice(1, 3)),
  };
}

/** Gives each store's calls. Regions take turns, and a region's clients call together, to fare alike. */
async function load(groups, duration) {
  const signal = seconds(duration);
  const loads = groups.flatMap((group, turn) =>
    Object.values(group)
      .flat()
      .map(async (kv, i) => {
        await sleep((turn * 1000) / CALLS_PER_SECOND / groups.length);
        return [kv, await atRate(CALLS_PER_SECOND, signal, () => kv.incr(`n${turn}-${i}`))];
      }),
  );
  return new Map(await Promise.all(loads));
}

/** With `kill`, the clients are those whose nearest replica is the first, which is killed under load. */
export async function nearest(t, { kill = false } = {}) {
  const cluster = await createCluster(t, { replicas: REPLICAS.length });
  const links = new ShapedLinks({ roundTripMs });
  t.after(() => links.close());
  await Promise.all(cluster.replicas.map(({ id }) => cluster.routeThrough(links, id)));
  await cluster.start();
  const seen = await watch({ replicas: cluster.replicas.slice(kill ? 1 : 0) });
  const [results, errors] = [[], []];
  // One region at a time keeps the load within what a small machine carries.
  for (const regions of kill ? [["eastus", "southcentralus"]] : CLIENTS.map((one) => [one])) {
    const groups = [];
    for (const region of regions)
      groups.push(await clientsIn(region, cluster, links, kill ? 0 : undefined));
    const settling = load(groups, kill ? 3 * SETTLE_SECONDS : SETTLE_SECONDS);
    if (kill) await sleep(1000 * SETTLE_SECONDS).then(() => cluster.replicas[0].kill());
    const [before, calls] = [await settling, await load(groups, MEASURE_SECONDS)];
    errors.push(...[...before.values(), ...calls.values()].flatMap((some) => some.errors));
    const slowestMs = (some) => Math.max(...some.map((kv) => calls.get(kv).medianMs));
    results.push(
      ...groups.map(({ free, placed, misplaced }, i) => ({
        region: regions[i],
        worstMs: slowestMs(free),
        placedMs: slowestMs(placed),
        misplacedMs: slowestMs(misplaced),
      })),
    );
  }
  const quiet = results.every(({ placedMs }) => placedMs <= PLACED_MS_MAX);
  const telling =
    quiet && results.some(({ misplacedMs, placedMs }) => misplacedMs > SLOWDOWN_MAX * placedMs);
  return {
    ...(await seen()),
    errors,
    holds: telling && results.every(({ worstMs, placedMs }) => worstMs <= SLOWDOWN_MAX * placedMs),
    figures: results
      .map(({ region, ...all }) => `${region} ${Object.values(all).map(Math.round).join(", ")}`)
      .join("; ")
      .concat(" (median ms: the slowest default client, placed nearest, placed further)")
      .concat(telling ? "" : "; the place made no difference, as on a busy machine"),
  };
}
