/** A key that asks for too much waits. Others are served, and no leader is blamed. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { PRICES } from "../../dist/core/rules/meter.js";
import { decode, encode } from "../../dist/formats/codec.js";
import { Budget, Outcome, Request } from "../../dist/formats/generated/client.js";
import { Batch } from "../../dist/formats/generated/entry.js";
import { KIB } from "../../dist/formats/limits.js";
import { grantKeys, mallory } from "../support/mallory.js";
import { simulate } from "../support/simulate.js";

const PROTOCOLS = ["destiny", "linear-hybster"];
// So that dear work takes simulated time, and little of the real kind.
PRICES.scannedRow = 10_000;

const CHEAP = Buffer.from([0]);
/** Its first byte is its cost in tens of milliseconds. */
const DEAR = Buffer.from([20]);
/** Has a result of 256 KiB. */
const WORDY = Buffer.from([0, 1]);

const app = {
  name: "reads",
  version: 1,
  execute(command, { store }) {
    const prefix = `${command[0]}/`;
    for (let i = 0; i < command[0]; i++) store.put(prefix + i, "");
    if (command[0] > 0) store.scan({ prefix });
    return Buffer.alloc(command[1] ? 256 * KIB : 0);
  },
};

/**
 * Each command keeps a replica busy for as long as the meter says. The block rules of version 1 have
 * no budgets, so admission alone is at work.
 */
function cluster(protocol, { busy = true, ...options } = {}) {
  const sim = simulate({ protocol, replicas: 3, app, version: 1, ...options });
  const seen = { views: 0, dear: 0, retries: 0 };
  sim.listen((id, event) => {
    if (event.kind === "view") seen.views++;
    if (event.kind !== "request") return;
    if (id === 1 && event.outcome === Outcome.OUTCOME_RETRY) seen.retries++;
    for (const command of event.fresh ? event.request.commands : []) {
      if (busy) sim.host(id).process.spend(10 * command[0]);
      if (id === 1 && command[0] > 0) seen.dear++;
    }
  });
  sim.run(500);
  return { sim, seen };
}

/** Calls again after each answer. Gives the list of waits, which grows. */
function loop(sim, client, command, pauseMs = 0) {
  const waitsMs = [];
  const next = () => {
    const [startMs, call] = [sim.nowMs, client.submit(command)];
    call.onEnd = () => {
      waitsMs.push(sim.nowMs - startMs);
      sim.scheduler.after(pauseMs, next);
    };
  };
  next();
  return waitsMs;
}

const clients = (sim, count, key) =>
  Array.from({ length: count }, (_, i) => sim.client({ key, home: i % 3 }));
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

for (const protocol of PROTOCOLS) {
  test(`a key with dear reads gets its share, and others are served, under ${protocol}`, (t) => {
    const { sim, seen } = cluster(protocol);
    const waitsMs = loop(sim, sim.client({ key: "bob", home: 1 }), CHEAP, 100);
    sim.run(500);
    for (const client of clients(sim, 60, "mallory")) loop(sim, client, DEAR);
    sim.run(15_000);
    const figures = `${seen.dear} dear, median ${median(waitsMs)}, most ${Math.max(...waitsMs)} ms`;
    t.diagnostic(figures);
    assert.ok(median(waitsMs) < 100 && Math.max(...waitsMs) < 3000, figures);
    assert.ok(seen.dear >= 15 && seen.dear <= 45, figures);
    assert.equal(seen.views, 0);
  });

  test(`a call that waits for its key's debt names the budget and still runs, under ${protocol}`, () => {
    const { sim, seen } = cluster(protocol, { busy: false });
    loop(sim, sim.client({ key: "bob", home: 1 }), CHEAP, 500);
    sim.run(200);
    const client = sim.client({ key: "mallory" });
    const budgets = new Set();
    client.tapReply = (_, { body }) => body.$case === "notice" && budgets.add(body.value.budget);
    sim.finish(client.submit(Buffer.from([250])));
    client.timeoutMs = 700;
    const call = client.submit(CHEAP);
    sim.until("the call ends", () => call.done);
    assert.match(call.error.message, /budget of execution time/);
    assert.equal(call.error.outcome, "unknown");
    assert.ok(budgets.has(Budget.BUDGET_EXECUTION));
    client.timeoutMs = Infinity;
    const forwarded = sim.record(({ kind }) => kind === "forwardedRequest");
    const rogue = mallory(sim);
    for (const to of sim.ids) rogue.submit(to, rogue.request(1, { commands: [DEAR] }), true);
    sim.run(2500);
    assert.deepEqual([forwarded.length, seen.dear], [0, 1]);
    sim.finish(client.submit(CHEAP), 6000);
    assert.equal(seen.views, 0);
  });

  test(`a new key puts only a few requests on their way at once, under ${protocol}`, () => {
    const { sim, seen } = cluster(protocol);
    const modest = sim.client({ key: "bob" });
    sim.finish(modest.submit(CHEAP));
    const rogues = Array.from({ length: 20 }, () => sim.client({ key: "mallory" }));
    for (const client of rogues) client.submit(DEAR);
    sim.run(60);
    sim.finish(modest.submit(CHEAP));
    assert.ok(seen.dear <= 6, `it waited for ${seen.dear} dear requests`);
  });
}

test("a lone key keeps execution busy with dear work", () => {
  const { sim, seen } = cluster("destiny");
  for (const client of clients(sim, 6, "mallory")) loop(sim, client, DEAR);
  sim.run(6000);
  assert.ok(seen.dear >= 27, `${seen.dear} of 30`);
});

test("keys that do ordinary work at full speed are never told to wait", () => {
  const sim = simulate({ protocol: "destiny", replicas: 3 });
  const calls = ["alice", "bob"].flatMap((key) =>
    clients(sim, 3, key).flatMap((client) =>
      Array.from({ length: 1000 }, (_, i) => client.put(`${client.address}/${i}`, "x".repeat(100))),
    ),
  );
  sim.until("all are answered", () => calls.every(({ done }) => done), 1000);
  assert.equal(sim.counts.of("busy"), 0);
});

test("a leader cannot run up a key's debt by repeating its request", () => {
  const { sim } = cluster("linear-hybster", { byzantine: { 0: [] } });
  const client = sim.client({ key: "bob" });
  let wordy;
  client.tap = (_, { body }) => {
    const request = body.$case === "submit" && body.value.request;
    if (request && decode(Request, request.body).commands.length > 0) wordy ??= request;
  };
  sim.finish(client.submit(WORDY));
  sim.finish(sim.client().submit(CHEAP));
  for (let i = 0; i < 8; i++) {
    sim.probe(0).propose(0, encode(Batch, { requests: Array(200).fill(wordy) }));
    sim.run(15);
  }
  sim.run(50);
  sim.finish(client.submit(CHEAP), 100);
  assert.equal(sim.counts.of("busy"), 0);
});

test('on a thin link a flood is told "busy", and does not sit in the queue', (t) => {
  const bytesPerMs = 62.5;
  const paths = (from, to) => (from < 3 && to < 3 ? { bytesPerMs } : undefined);
  // No more is proposed at once than this link carries well within a timeout.
  const limits = { tuning: { batchCommands: 1 }, rules: { pipelineDepth: 2 } };
  const { sim, seen } = cluster("linear-hybster", { paths, ...limits });
  const command = Buffer.alloc(8 * KIB);
  const floods = grantKeys(sim, 3).flatMap((key) => {
    const client = sim.client({ key });
    return Array.from({ length: 64 }, () => loop(sim, client, command));
  });
  const waitsMs = loop(sim, sim.client({ key: "bob" }), CHEAP, 200);
  sim.run(2000);
  const queuesMs = Array.from({ length: 360 }, () => {
    sim.run(50);
    return sim.host(0).core.queues().mempoolBytes / bytesPerMs;
  });
  const [usualMs, queuedMs] = [median(queuesMs), Math.max(...queuesMs)];
  const used = (floods.flat().length * command.length) / (20_000 * bytesPerMs);
  const figures = JSON.stringify({
    usualMs,
    queuedMs,
    used,
    modestMs: Math.max(...waitsMs),
    ...seen,
  });
  t.diagnostic(figures);
  // The limit is three timeouts' worth. Clients that come back from a backup overshoot it briefly.
  assert.ok(usualMs < 3000 && queuedMs < 4500, figures);
  assert.ok(used > 0.75 && Math.max(...waitsMs) < 2000, figures);
  assert.equal(seen.views, 0);
});

test("at ten times what its processors can do, a cluster is slow and steady", (t) => {
  const processor = { messageMs: 0.1, jobMs: 1, commandMs: 20 };
  const { sim, seen } = cluster("destiny", { processor });
  const command = Buffer.alloc(4 * KIB);
  let answered = 0;
  for (const client of clients(sim, 5, "mallory")) {
    client.timeoutMs = 30_000;
    const offer = () => {
      const call = client.submit(command);
      call.onEnd = () => call.answer && answered++;
      sim.scheduler.after(10, offer);
    };
    offer();
  }
  const waitsMs = loop(sim, sim.client({ key: "bob" }), CHEAP, 200);
  sim.run(15_000);
  const before = answered;
  waitsMs.length = 0;
  sim.run(15_000);
  const perSecond = (answered - before) / 15;
  // Calls take seconds here, so a median needs a longer run.
  sim.run(45_000);
  const [modestMs, longestMs] = [median(waitsMs), Math.max(...waitsMs)];
  const figures = JSON.stringify({ perSecond, modestMs, longestMs, ...seen });
  t.diagnostic(figures);
  assert.ok(perSecond > 35 && modestMs < 6000 && seen.views === 0, figures);
});
