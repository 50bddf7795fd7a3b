// No liar at all: slow disks and processors, long and thin links, and more load than fits.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Relays } from "../../dist/core/peers/relays.js";
import { NoticeCode } from "../../dist/formats/generated/client.js";
import { events } from "./scenarios/story.js";
import { fillLinks, serviceOf, steadyCluster, throughputOf } from "./support/service.js";

const HANDICAPS = {
  "a slow disk": (sim, id) => (sim.host(id).extraSyncMs = 100),
  "a slow processor": (sim, id) =>
    (sim.host(id).processor = { messageMs: 5, jobMs: 30, commandMs: 10 }),
  "slow links": (sim, id) => {
    sim.links.paths = (from, to) => ({ latencyMs: from === id || to === id ? 200 : 0.5 });
  },
};

for (const [handicap, impose] of Object.entries(HANDICAPS)) {
  describe(`a replica with ${handicap} costs the others' clients little`, () => {
    for (const [role, slow] of [
      ["as the primary", 0],
      ["as an owner with a client", 4],
    ]) {
      test(role, () => {
        const sim = steadyCluster("destiny", { replicas: 5 });
        impose(sim, slow);
        const own = sim.client({ home: slow });
        const turn = () => (own.incr("n").onEnd = () => sim.scheduler.after(100, turn));
        turn();
        const { unanswered, medianMs } = serviceOf(sim, [1, 2], {
          settleMs: 6000,
          measureMs: 3000,
        });
        assert.equal(unanswered, 0);
        assert.ok(medianMs < 30, `the median is ${medianMs} ms`);
        assert.notEqual(sim.report(1).primary, slow);
      });
    }
  });
}

describe("at 0.5 Mbit/s, large puts fill half the link or more, and no leader is replaced", () => {
  const BYTES_PER_MS = 62.5;
  for (const [protocol, valueBytes, clients] of [
    ["destiny", 17_000, 20],
    ["dqpbft", 17_000, 20],
    ["destiny", 200_000, 1],
    ["pbft", 17_000, 20],
  ]) {
    test(`${protocol}, ${clients} of ${valueBytes} bytes`, () => {
      const sim = steadyCluster(protocol);
      const between = (from, to) => Math.max(from, to) < sim.replicas;
      sim.links.paths = (from, to) =>
        between(from, to) ? { latencyMs: 10, bytesPerMs: BYTES_PER_MS } : { latencyMs: 0.5 };
      const times = { settleMs: 5000, measureMs: 25_000 };
      const rate = throughputOf(sim, { home: 1, clients, valueBytes, ...times });
      assert.deepEqual(sim.viewChanges, []);
      assert.ok(rate > BYTES_PER_MS / 2, `${rate} bytes a millisecond`);
    });
  }
});

test("nobody finds the primary slow while every replica's clients fill its links", () => {
  const sim = steadyCluster("destiny", { replicas: 5 });
  const rateOf = (from, to) => ((to - from + 5) % 5 === 2 ? 200 : 250);
  sim.links.paths = (from, to) =>
    Math.max(from, to) < 5 ? { latencyMs: 1, bytesPerMs: rateOf(from, to) } : { latencyMs: 1 };
  const load = fillLinks(sim, sim.ids, 60);
  sim.run(12_000);
  assert.equal(sim.counts.of("slowness-wish"), 0);
  assert.ok(load.answered > 2000, `${load.answered} were answered`);
});

test("a replica that trails asks for a relay only while its own link has room", () => {
  let linkFull = true;
  const delay = { stepMs: 0, queueingMs: 0 };
  const yardstick = { tripMs: 0, queueMs: () => 0, isLinkFull: () => linkFull };
  const clock = { after: (_, run) => run() };
  const env = { id: 2, faults: 1, ticks: 1, rules: { window: 8 }, delay, clock, count() {} };
  const handle = { id: 0, presentLeader: 0, chain: { committed: 0 } };
  const relays = new Relays(env, [handle], yardstick, () => {});
  const trail = () => [1, 2].forEach(() => relays.onStatus(1, { committed: [1], timing: {} }));
  trail();
  linkFull = false;
  assert.deepEqual(relays.askedOf(1), []);
  trail();
  assert.deepEqual(relays.askedOf(1), [0]);
  linkFull = true;
  assert.deepEqual(relays.askedOf(1), []);
});

test("a large slot is ordered early only once its owner has carried one quickly", () => {
  const sim = steadyCluster("destiny", { replicas: 5 });
  const client = sim.client({ home: 4 });
  sim.finish(client.incr("n"));
  const seen = events(sim, ({ kind, instance }) => {
    return (
      (kind === "committed" && instance === 4) || (kind === "proposed" && instance === sim.ordering)
    );
  });
  const firstAfterPut = () => {
    sim.run(100);
    seen.length = 0;
    sim.finish(client.put("k", "x".repeat(200_000)));
    return seen[0].kind;
  };
  assert.deepEqual([firstAfterPut(), firstAfterPut()], ["committed", "proposed"]);
});

test("one quick commit does not hold back a leader whose quorum has moved far away", () => {
  const rateAfter = (writesFirst) => {
    const sim = steadyCluster("destiny");
    sim.links.paths = (from, to) => ({ latencyMs: (from === 2) !== (to === 2) ? 125 : 0.5 });
    if (writesFirst) sim.finish(sim.client().put("a", "b"));
    sim.kill(1);
    const load = { home: 0, clients: 24, valueBytes: 8192, settleMs: 7000, measureMs: 2000 };
    return throughputOf(sim, load);
  };
  // Each client could put once in a round trip.
  const possible = (24 * 8192) / 250;
  for (const writesFirst of [true, false]) assert.ok(rateAfter(writesFirst) > 0.8 * possible);
});

test("a quick commit is forgotten, also where a commit takes two round trips", () => {
  const sim = steadyCluster("sbft");
  sim.links.paths = (from, to) => ({ latencyMs: (from === 2) !== (to === 2) ? 150 : 0.5 });
  sim.finish(sim.client().put("a", "b"));
  sim.kill(1);
  const load = { home: 0, clients: 24, valueBytes: 8192, settleMs: 9000, measureMs: 3000 };
  const rate = throughputOf(sim, load);
  // A budget that stays at its floor gives about 25.
  assert.ok(rate > 75, `${rate} bytes a millisecond`);
});

describe("at 300 ms round trips a dead primary is replaced by one view change", () => {
  for (const protocol of ["destiny", "dqsbft"]) {
    test(protocol, () => {
      const sim = steadyCluster(protocol, { roundTripMs: 300 });
      const client = sim.client({ home: 1 });
      sim.finish(client.incr("n"));
      sim.kill(0);
      sim.finish(client.incr("n"));
      assert.deepEqual([...new Set(sim.viewChanges.map(({ view }) => view))], [1]);
    });
  }
});

test("a new client gets past f silent replicas in a row", () => {
  const sim = steadyCluster("destiny", { replicas: 19 });
  const client = sim.client({ home: 1 });
  sim.cut([client.address], [1, 2, 3, 4, 5, 6, 7, 8, 9]);
  assert.equal(sim.finish(client.incr("n"), 5000), "1");
});

describe("an operator", () => {
  /** Asks every replica, and gives the codes of the refusals. */
  function move(sim, key, replica) {
    const client = sim.client({ key });
    const codes = new Set();
    client.tapReply = (_, { body }) => body.$case === "notice" && codes.add(body.value.code);
    for (const id of sim.ids)
      client.send(id, { body: { $case: "movePrimary", value: { replica } } });
    sim.run(500);
    return [...codes];
  }

  for (const protocol of ["destiny", "pbft"]) {
    test(`moves the primary three times, and then once a minute: ${protocol}`, () => {
      const sim = steadyCluster(protocol);
      const moveTo = (id) => [move(sim, "alice", id), sim.report(0).primary];
      sim.run(500);
      for (const id of [2, 1, 0]) assert.deepEqual(moveTo(id), [[], id]);
      sim.run(55_000);
      assert.deepEqual(moveTo(2), [[NoticeCode.NOTICE_CODE_BUSY], 0]);
      sim.run(5000);
      assert.deepEqual(moveTo(2), [[], 2]);
      assert.deepEqual(moveTo(1), [[NoticeCode.NOTICE_CODE_BUSY], 2]);
      assert.equal(sim.finish(sim.client().incr("n")), "1");
    });
  }

  test("needs an admin's key, and a replica that is up", () => {
    const sim = steadyCluster("destiny");
    sim.kill(2);
    sim.run(500);
    assert.deepEqual(move(sim, "bob", 1), [NoticeCode.NOTICE_CODE_UNAUTHORIZED]);
    for (const id of [2, 3])
      assert.deepEqual(move(sim, "alice", id), [NoticeCode.NOTICE_CODE_INVALID]);
    assert.deepEqual(sim.viewChanges, []);
  });
});
