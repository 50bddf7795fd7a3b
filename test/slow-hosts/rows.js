// Each row stages one case on real processes with default settings. It gives its `figures` as text,
// whether it `holds`, the `errors` of its calls, and what `watch` saw.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { KvClient } from "../../dist/index.js";
import { createCluster } from "../support/cluster.js";
import { SLOWABLE, slowDisk, starve } from "./faults.js";
import { ShapedLinks } from "./links.js";
import { nearest } from "./nearest.js";
import { atRate, inFlight, seconds, watch } from "./measure.js";

const SLOWDOWN_MAX = 5;
/** Five times a longer median would hide what the faults cost a cluster that did nothing about them. */
const FORMER_MS_MAX = 50;
const FAR_ROUND_TRIP_MS = 300;
const AWAY_MS = 10_000;
const CATCH_UP_MS = 20_000;
/** A replica has caught up if it has run what the others had run this long before. */
const BEHIND_MS = 1000;
const VALUE_BYTES = 17_000;
const LINK_SHARE_MIN = 0.5;

const ms = (value) =>
  value === Infinity ? "unanswered" : `${value.toFixed(value < 100 ? 1 : 0)} ms`;
const errorsOf = (loads) => loads.flatMap(({ errors }) => errors);

/** Starts a cluster, with one client on each replica's host. `t.after` takes what must be undone. */
async function start(t, { shape, nodeFlags, ...options }) {
  const cluster = await createCluster(t, options);
  const links = shape && new ShapedLinks(shape);
  t.after(() => links?.close());
  const files = await Promise.all(
    cluster.replicas.map(({ id }) =>
      links ? cluster.routeThrough(links, id) : cluster.clusterFile,
    ),
  );
  await Promise.all(cluster.replicas.map((replica) => replica.start({ nodeFlags })));
  await cluster.start();
  const stores = await Promise.all(
    files.map(
      async (file, replica) => new KvClient(await cluster.connect({ cluster: file, replica })),
    ),
  );
  return { cluster, stores };
}

/** Each client increments a counter of its own. They take turns, so that calls do not come in bursts. */
function count(stores, perSecond, signal) {
  const gapMs = 1000 / perSecond / stores.length;
  return Promise.all(
    stores.map(async (kv, i) => {
      await sleep(i * gapMs);
      return atRate(perSecond, signal, () => kv.incr(`n${i}`));
    }),
  );
}

/** The time that the cluster takes to notice is part of the measure. */
async function oneSlow(t, fault, role) {
  const { cluster, stores } = await start(t, { nodeFlags: fault === slowDisk ? SLOWABLE : [] });
  // Code that has not been compiled yet would flatter the comparison.
  await count(stores, 30, seconds(6));
  const before = await count(stores, 8, seconds(8));
  const { primary } = await cluster.report(0);
  const slow = role === "primary" ? primary : (primary + 1) % stores.length;
  const seen = await watch(cluster);
  const end = await fault(cluster.replicas[slow]);
  const during = await count(stores, 8, seconds(20));
  await end();
  const others = [...stores.keys()].filter((id) => id !== slow);
  const slowdown = (id) => during[id].medianMs / before[id].medianMs;
  const telling = others.every((id) => before[id].medianMs <= FORMER_MS_MAX);
  const [worst] = others.toSorted((a, b) => slowdown(b) - slowdown(a));
  return {
    ...(await seen()),
    errors: errorsOf([...before, ...during]),
    holds: telling && slowdown(worst) <= SLOWDOWN_MAX,
    figures:
      `median ${ms(before[worst].medianMs)}, then ${ms(during[worst].medianMs)} ` +
      `(${slowdown(worst).toFixed(1)} times); its own client ${ms(during[slow].medianMs)}` +
      (telling ? "" : "; the machine is too busy to tell"),
  };
}

const startFar = (t, protocol) => start(t, { protocol, shape: { roundTripMs: FAR_ROUND_TRIP_MS } });

/** Idle, then under load. */
async function far(t, protocol) {
  const { cluster, stores } = await startFar(t, protocol);
  const seen = await watch(cluster);
  await sleep(5000);
  const loads = await count(stores, 100, seconds(25));
  const mediansMs = loads.map(({ medianMs }) => medianMs);
  assert.ok(Math.min(...mediansMs) >= FAR_ROUND_TRIP_MS, "The links delayed nothing");
  const events = await seen();
  return {
    ...events,
    errors: errorsOf(loads),
    holds: events.viewChanges === 0,
    figures: `median ${ms(Math.max(...mediansMs))}`,
  };
}

/** A follower is killed and started again, while the others' clients go on. */
async function away(t, protocol) {
  const { cluster, stores } = await startFar(t, protocol);
  const absent = cluster.replicas[((await cluster.report(0)).primary + 1) % stores.length];
  const others = cluster.replicas.filter((replica) => replica !== absent);
  const stop = new AbortController();
  t.after(() => stop.abort());
  const load = count(
    others.map(({ id }) => stores[id]),
    100,
    stop.signal,
  );
  const heightOf = async (replica) => (await replica.metrics()).get("destiny_height");
  const topHeight = async () => Math.max(...(await Promise.all(others.map(heightOf))));
  await sleep(5000);
  const left = await heightOf(absent);
  await absent.kill();
  await sleep(AWAY_MS);
  const missed = (await topHeight()) - left;
  const backMs = performance.now();
  await absent.start();
  const seen = await watch(cluster);
  // It must stay caught up, so a later lapse takes the time back.
  let caughtUpMs;
  let behind;
  do {
    const goal = await topHeight();
    await sleep(BEHIND_MS);
    const metrics = await absent.metrics();
    behind = goal - metrics.get("destiny_height");
    const current = behind <= 0 && metrics.get("destiny_voting") === 1;
    caughtUpMs = current ? (caughtUpMs ?? performance.now() - backMs) : undefined;
  } while (performance.now() - backMs < CATCH_UP_MS);
  stop.abort();
  const outcome =
    caughtUpMs === undefined
      ? `still ${behind} behind, or not voting`
      : `caught up after ${(caughtUpMs / 1000).toFixed(1)} s`;
  return {
    ...(await seen()),
    errors: errorsOf(await load),
    holds: missed > 0 && caughtUpMs <= CATCH_UP_MS,
    figures: `missed ${missed} blocks; ${outcome}`,
  };
}

/** The load lasts longer than a call's timeout. */
async function nineteen(t) {
  const { cluster, stores } = await start(t, { replicas: 19 });
  const seen = await watch(cluster);
  const sinceMs = performance.now();
  const put = (lane) => stores[lane % stores.length].put(`k${lane}`, "value");
  const calls = await inFlight(2000, seconds(40), put);
  const perSecond = Math.round((1000 * calls.served) / (performance.now() - sinceMs));
  return {
    ...(await seen()),
    errors: calls.errors,
    holds: calls.served > 0,
    figures: `${perSecond} calls/s; median ${ms(calls.medianMs)}, longest ${ms(calls.longestMs)}`,
  };
}

/** One follower's client puts large values, and the other's makes small writes. */
async function thin(t, megabits) {
  const bytesPerMs = 125 * megabits;
  const { cluster, stores } = await start(t, { shape: { roundTripMs: 20, bytesPerMs } });
  const { primary } = await cluster.report(0);
  const [bulk, light] = stores.filter((_, id) => id !== primary);
  const seen = await watch(cluster);
  const [sinceMs, signal, value] = [performance.now(), seconds(30), randomBytes(VALUE_BYTES)];
  const writes = atRate(2, signal, () => light.incr("n"));
  const large = await inFlight(50, signal, (lane) => bulk.put(`k${lane}`, value));
  const share = (large.served * VALUE_BYTES) / (performance.now() - sinceMs) / bytesPerMs;
  const small = await writes;
  const events = await seen();
  return {
    ...events,
    errors: errorsOf([large, small]),
    holds: events.viewChanges === 0 && share >= LINK_SHARE_MIN,
    figures:
      `${Math.round(100 * share)}% of a link; longest put ${ms(large.longestMs)}, ` +
      `longest small write ${ms(small.longestMs)}`,
  };
}

export const ROWS = {
  "starved-primary": (t) => oneSlow(t, starve, "primary"),
  "starved-follower": (t) => oneSlow(t, starve, "follower"),
  "slow-disk-primary": (t) => oneSlow(t, slowDisk, "primary"),
  "slow-disk-follower": (t) => oneSlow(t, slowDisk, "follower"),
  "far-destiny": (t) => far(t, "destiny"),
  "far-dqpbft": (t) => far(t, "dqpbft"),
  "away-destiny": (t) => away(t, "destiny"),
  "away-dqpbft": (t) => away(t, "dqpbft"),
  nearest: (t) => nearest(t),
  "nearest-killed": (t) => nearest(t, { kill: true }),
  nineteen,
  "thin-1": (t) => thin(t, 1),
  "thin-0.5": (t) => thin(t, 0.5),
};
