// Simulated clients find their nearest replica, among liars, dead replicas and noise.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Scout } from "../../dist/client/scout.js";
import { NoticeCode } from "../../dist/formats/generated/client.js";
import { delaying } from "../../dist/tools/sim/adversaries/patient/delaying.js";
import { Random } from "../../dist/tools/sim/random.js";
import { Scheduler } from "../../dist/tools/sim/scheduler.js";
import { steadyCluster } from "../sim/support/service.js";

/** Replica 3 is the nearest and 1 the next, so that no order of ids finds them. */
const ROUND_TRIPS_MS = [120, 30, 200, 2, 80];

/** The replicas are close to each other, and all clients are in one place. */
function stage({ protocol = "destiny", tripsMs = ROUND_TRIPS_MS, ...options } = {}) {
  const replicas = tripsMs.length;
  const paths = (from, to) => ({
    latencyMs: Math.max(from, to) < replicas ? 2 : tripsMs[Math.min(from, to)] / 2,
  });
  return steadyCluster(protocol, { replicas, paths, ...options });
}

/** A client that keeps calling. `visits` lists the replicas that it has sent requests to, in turn. */
function busy(sim, options, pauseMs = 200) {
  const client = Object.assign(sim.client(options), { visits: [] });
  client.tap = (to, { body }) => {
    if (body.$case === "submit" && !body.value.urgent && client.visits.at(-1) !== to)
      client.visits.push(to);
  };
  const turn = () =>
    (client.put(`k${client.address}`, "").onEnd = () => sim.scheduler.after(pauseMs, turn));
  turn();
  return client;
}

/** Clients of one process, with tickets from 0. */
function crowd(sim, count, pauseMs) {
  const first = busy(sim, { ticket: 0 }, pauseMs);
  const more = (_, i) => busy(sim, { ticket: i + 1, scouts: first }, pauseMs);
  return [first, ...Array.from({ length: count - 1 }, more)];
}

const placesOf = (clients) => clients.map(({ session }) => session.replica);
const sharesOf = (sim, clients) =>
  sim.ids.map((id) => placesOf(clients).filter((place) => place === id).length);

test("wherever it starts, a client ends at the nearest, fails over to the next, and comes home", () => {
  const sim = stage();
  const clients = sim.ids.map((ticket) => busy(sim, { ticket }));
  sim.run(4000);
  assert.deepEqual(placesOf(clients), [3, 3, 3, 3, 3]);
  for (const { visits } of clients) assert.ok(visits.splice(0).length <= 2);
  sim.kill(3);
  sim.run(4000);
  sim.start(3);
  sim.run(5000);
  for (const { visits } of clients) assert.deepEqual(visits.slice(visits.indexOf(1)), [1, 3]);
  for (const { visits } of clients) assert.ok(visits.every((id) => id === 1 || id === 3));
});

test("a client that is told to move goes to the nearest, wherever the notice points", () => {
  const sim = stage();
  const client = busy(sim, { ticket: 3 });
  sim.run(3000);
  client.interceptReply = (from, { body }) => {
    if (from !== 3 || body.$case !== "reply") return false;
    const value = { ...body.value, code: NoticeCode.NOTICE_CODE_MOVE, coordinator: 2 };
    sim.scheduler.after(1, () => client.session.onMessage(3, { body: { $case: "notice", value } }));
    return true;
  };
  sim.run(900);
  assert.deepEqual(client.visits, [3, 1]);
});

test("a client that was given a replica measures nothing until it fails, and then finds the nearest", () => {
  const sim = stage();
  const client = busy(sim, { home: 4, scouts: true });
  sim.run(4000);
  assert.deepEqual([client.visits, client.probes], [[4], 0]);
  sim.kill(4);
  sim.run(5000);
  assert.equal(client.session.replica, 3);
  sim.start(4);
  sim.until("it is home", () => client.session.replica === 4, 5000);
});

test("a far liar gains nothing by reports that come before they are asked for", () => {
  const sim = stage();
  const client = busy(sim, { ticket: 2 });
  const value = { ...sim.report(2), coordinating: true, latencyUs: 1 };
  const lie = () => {
    client.session.onMessage(2, { body: { $case: "report", value } });
    sim.scheduler.after(5, lie);
  };
  lie();
  sim.run(10_000);
  assert.deepEqual(client.visits, [2, 3]);
});

test("a near replica that serves slowly is left, and tried ever more rarely", () => {
  const sim = stage({ byzantine: { 3: [delaying({ replyMs: 700 })] } });
  const client = busy(sim, { ticket: 3 });
  const spent = sim.ids.map(() => 0);
  for (let tenth = 0; tenth < 450; tenth++, sim.run(100)) spent[client.session.replica] += 100;
  assert.ok(client.visits.filter((id) => id === 3).length <= 3, `${client.visits}`);
  assert.ok(spent[1] > 27_000, `${spent}`);
});

test("near replicas that invite a client and then ignore it cannot keep it among themselves", () => {
  const sim = stage({ tripsMs: [120, 2, 200, 2, 80] });
  const client = busy(sim, { ticket: 3 });
  sim.run(3000);
  client.intercept = (to, { body }) => (to === 1 || to === 3) && body.$case === "submit";
  sim.run(30_000);
  let servedMs = 0;
  for (let tenth = 0; tenth < 300; tenth++, sim.run(100))
    if (client.session.replica === 4) servedMs += 100;
  assert.ok(servedMs > 24_000, `${servedMs} ms at the nearest good one, after ${client.visits}`);
});

test("a first call does not wait for a far or a silent replica", () => {
  for (const silent of [false, true]) {
    const sim = stage();
    const client = sim.client({ ticket: 2 });
    if (silent) sim.cut([client.address], [2]);
    const sinceMs = sim.nowMs;
    sim.finish(client.put("k", ""));
    assert.ok(sim.nowMs - sinceMs < ROUND_TRIPS_MS[2], `it took ${sim.nowMs - sinceMs} ms`);
  }
});

test("a brief client on one host measures nothing", () => {
  const sim = stage({ tripsMs: [1, 1, 1] });
  const client = sim.client({ ticket: 1 });
  sim.finish(client.put("k", ""));
  sim.run(3000);
  assert.equal(client.probes, 0);
});

test("equally near replicas share the clients, and those of one that dies", () => {
  const sim = stage({ tripsMs: [90, 1, 2, 90, 1.5] });
  const clients = crowd(sim, 60, 700);
  sim.run(6000);
  const before = sharesOf(sim, clients);
  assert.ok(before[0] + before[3] === 0 && [1, 2, 4].every((id) => before[id] >= 15), `${before}`);
  sim.kill(2);
  sim.run(3000);
  const after = sharesOf(sim, clients);
  assert.ok(after[1] + after[4] === 60 && after[1] >= 24 && after[4] >= 24, `${after}`);
});

test("clients of one process that all find their first call slow ask around a few at a time", () => {
  const sim = stage({ tripsMs: [1, 1, 1], byzantine: { 1: [delaying({ replyMs: 1200 })] } });
  const first = sim.client({ home: 1, scouts: true });
  const asked = new Set();
  for (let i = 0; i < 100; i++) {
    const client = sim.client({ home: 1, scouts: first });
    client.tap = (to) => to === 1 || asked.add(i);
    client.put(`k${i}`, "");
  }
  sim.run(1300);
  assert.ok(asked.size > 0 && asked.size <= 20, `${asked.size} have asked`);
});

test("under a single primary a client goes to the primary, and measures nothing", () => {
  const sim = stage({ protocol: "pbft", tripsMs: [30, 20, 10, 2] });
  const client = busy(sim, { ticket: 3 });
  sim.run(4000);
  assert.deepEqual([client.visits, client.probes], [[sim.report(0).primary], 0]);
});

/** A scout that is asked all the time. `tripMs(replica)` gives Infinity for silence. */
function scouting(replicas, seed, tripMs) {
  const scheduler = new Scheduler();
  const seen = { probes: 0, open: 0, openMax: 0 };
  const scout = new Scout(replicas, seed, {
    clock: { nowMs: () => scheduler.nowMs, after: (ms, run) => scheduler.after(ms, run) },
    probe(replica, done) {
      const ms = tripMs(replica);
      let open = true;
      const close = () => open && ((open = false), seen.open--, true);
      seen.probes++;
      seen.openMax = Math.max(seen.openMax, ++seen.open);
      if (ms < Infinity) scheduler.after(2 * ms, () => close() && done(ms));
      return close;
    },
  });
  function run(durationMs) {
    for (const endMs = scheduler.nowMs + durationMs; scheduler.nowMs < endMs;) {
      scout.refresh();
      scheduler.runUntil(scheduler.nowMs + 100);
    }
  }
  return { scout, seen, run };
}

test("among 301 replicas, a third of them silent, the one near replica is found without a storm", () => {
  const tripMs = (id) => (id === 200 ? 1 : id % 3 === 0 ? Infinity : 20 + (id % 10) * 25);
  const { scout, seen, run } = scouting(301, 1, tripMs);
  run(1000);
  assert.ok(seen.probes <= 57, `${seen.probes} probes in the first second`);
  run(14_000);
  assert.deepEqual(scout.homes(), [200]);
  run(600_000);
  assert.ok(seen.probes <= 600 && seen.openMax <= 32, JSON.stringify(seen));
  scout.stop();
  assert.equal(seen.open, 0);
});

test("a near replica that was down at first is found later", () => {
  let up = false;
  const { scout, run } = scouting(49, 1, (id) => (id !== 7 ? 50 : up ? 1 : Infinity));
  run(200_000);
  assert.equal(scout.homes().length, 48);
  up = true;
  run(90_000);
  assert.deepEqual(scout.homes(), [7]);
});

test("noise on an overloaded host seldom makes a replica seem further than the rest", () => {
  for (const replicas of [3, 19, 301]) {
    const runs = Math.ceil(600 / replicas);
    let kept = 0;
    for (let seed = 0; seed < runs; seed++) {
      const random = new Random(seed);
      const noisy = () => 2 - 40 * Math.log(1 - random.between(0, 1));
      const { scout, run } = scouting(replicas, seed, noisy);
      run(replicas < 100 ? 3000 : 12_000);
      kept += scout.homes().length;
    }
    assert.ok(kept >= 0.95 * runs * replicas, `${kept} of ${runs * replicas} with N = ${replicas}`);
  }
});

test("a busy spell does not send clients to replicas that are further", () => {
  const sim = stage({ tripsMs: [40, 2, 40] });
  const clients = crowd(sim, 6, 900);
  sim.run(5000);
  assert.deepEqual(sharesOf(sim, clients), [0, 6, 0]);
  const { distances } = clients[0].scout;
  for (let i = 0; i < 12; i++)
    for (const id of sim.ids) distances.record(id, (id === 1 ? 2 : 40) + 50 * i);
  assert.equal(distances.nearest().length, 3);
  for (const { visits } of clients) visits.length = 0;
  sim.run(7000);
  for (const { visits } of clients) assert.deepEqual(visits, [1]);
});

test("a liar's own noise does not hide that others are far", () => {
  let turn = 0;
  const { scout, run } = scouting(3, 1, (id) => [1, 60, 100 + 200 * (turn++ % 2)][id]);
  run(5000);
  assert.deepEqual(scout.homes(), [0]);
});
