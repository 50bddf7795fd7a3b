// Whole replicas that must fetch: from far away, on thin links, and past peers that lie.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { MIB } from "../../dist/formats/limits.js";
import { replicasMin } from "../../dist/formats/protocols.js";
import { withoutPayload } from "../../dist/tools/sim/adversaries/withhold.js";
import { innermost } from "../../dist/tools/sim/network.js";
import { OpenLoop } from "../../dist/tools/sim/open-loop.js";
import { cluster, contentOf, events, isVote, story, takeSnapshot } from "./scenarios/story.js";

const log = { segmentBytes: 4e6, cacheBytes: 4e6 };
const THIN = 62.5;

/** Gives each link between replicas a path. Clients are near. */
const between = (protocol, pathOf) => (from, to) =>
  Math.max(from, to) < replicasMin(protocol) ? pathOf(from, to) : { latencyMs: 0.5 };
const snapshotMessage = ($case, value) => ({
  body: { $case: "snapshot", value: { body: { $case, value } } },
});

function every(sim, gapMs, act) {
  act();
  sim.scheduler.after(gapMs, () => every(sim, gapMs, act));
}

/** Runs for a while, in which a replica must vote on nearly every entry of the order. */
function assertInStep(sim, id, durationMs) {
  const votes = sim.record(
    (sent) => sent.from === id && sent.instance === sim.ordering && isVote(sent),
  );
  const { height } = sim.report(0);
  sim.run(durationMs);
  const blocks = sim.report(0).height - height;
  const voted = new Set(votes.map(contentOf).map((vote) => (vote.claim ?? vote).position)).size;
  assert.ok(blocks > 5 && voted >= 0.8 * blocks, `it voted on ${voted} of ${blocks} blocks`);
}

story(
  "at 300 ms round trips, a replica that was away for 10 s votes again 4 s later",
  (protocol) => {
    const sim = cluster(protocol, { log, paths: between(protocol, () => ({ latencyMs: 150 })) });
    new OpenLoop(sim, { homes: [0], perSecond: 6 });
    sim.kill(2);
    sim.run(10_000);
    sim.start(2);
    sim.run(4000);
    assertInStep(sim, 2, 2000);
  },
);

describe("a distant replica joins a cluster that commits a window of slots in each fetch", () => {
  for (const protocol of ["linear-hybster", "pbft", "sbft"]) {
    test(protocol, () => {
      const paths = between(protocol, (from, to) => ({
        latencyMs: [from, to].includes(2) ? 150 : 0.5,
      }));
      const rules = { checkpointInterval: 4, pipelineDepth: 2, window: 32 };
      const sim = cluster(protocol, { log, paths, rules, tuning: { lingerMs: 1 } });
      sim.kill(2);
      new OpenLoop(sim, { homes: [0], perSecond: 50 });
      sim.run(500);
      sim.start(2);
      sim.run(2500);
      const queries = sim.record(({ kind }) => kind === "payloadsQuery");
      assertInStep(sim, 2, 1000);
      assert.deepEqual(queries, []);
    });
  }
});

describe("a replica from which a leader keeps payloads loses about two round trips", () => {
  const SHOWN = {
    "only headers": (message) => withoutPayload(message),
    "no proposals": (message) => (withoutPayload(message) === message ? message : undefined),
  };
  // Each case leaves the replica some word of every slot. Without any it waits for a Status.
  for (const [name, protocols] of [
    ["only headers", ["destiny", "hybster"]],
    ["no proposals", ["destiny", "pbft", "dqsbft"]],
  ]) {
    for (const protocol of protocols) {
      test(`${protocol}: ${name}`, () => {
        const [tripMs, VICTIM] = [40, 1];
        const outgoing = (to, message) => (to === VICTIM ? SHOWN[name](message) : message);
        const byzantine = { 0: [{ name, create: () => ({ outgoing }) }] };
        const paths = between(protocol, () => ({ latencyMs: tripMs / 2 }));
        const sim = cluster(protocol, { log, paths, byzantine });
        // As among replicas of release 0.1, nobody passes the proposals on.
        sim.tap((sent) => sent.kind === "status" && (contentOf(sent).relay = []));
        new OpenLoop(sim, { homes: [0], perSecond: 20 });
        sim.run(1000);
        const commits = events(sim, ({ kind, instance }) => kind === "committed" && instance === 0);
        const tries = sim.record(
          ({ from, to, kind }) => from === VICTIM && to === 0 && kind === "payloadsQuery",
        );
        sim.run(1500);
        const atMs = (id, at) => commits.find((c) => c.replica === id && c.position === at)?.atMs;
        const lossesMs = commits
          .filter(({ replica, atMs }) => replica === 2 && atMs < sim.nowMs - 500)
          .map((commit) => (atMs(VICTIM, commit.position) ?? Infinity) - commit.atMs);
        assert.ok(lossesMs.length > 10 && tries.length <= 1);
        // Asking the leader itself, once, costs that slot and the next a wait for its answer.
        const longMs = lossesMs.filter((lossMs) => lossMs >= 3.2 * tripMs);
        assert.ok(longMs.length <= 2 * tries.length, `${lossesMs}`);
        assert.ok(Math.max(...longMs) < 5 * tripMs, `${lossesMs}`);
      });
    }
  }
});

describe("on links of 0.5 Mbit/s, a payload that is on its way is not fetched again", () => {
  for (const protocol of ["destiny", "dqhybster", "dqpbft"]) {
    test(protocol, () => {
      const paths = between(protocol, (from, to) =>
        [from, to].includes(2) ? { latencyMs: 10, bytesPerMs: THIN } : { latencyMs: 1 },
      );
      const sim = cluster(protocol, { log, paths });
      const answers = sim.record(({ kind }) => kind === "payloads");
      const client = sim.client({ home: 1 });
      every(sim, 1500, () => client.put("key", "v".repeat(50_000)));
      sim.run(15_000);
      assert.ok(sim.report(2).height >= 9);
      // The first is larger than anything before it, on a link whose rate is not yet known.
      assert.ok(
        answers.length <= 2 && answers.every(({ sentMs }) => sentMs < 1500),
        `${answers.length} copies`,
      );
    });
  }
});

describe("at 300 ms round trips, nothing is repeated while its answer is on its way", () => {
  for (const protocol of ["linear-hybster", "pbft", "sbft"]) {
    test(protocol, () => {
      const sim = cluster(protocol, { paths: between(protocol, () => ({ latencyMs: 150 })) });
      const client = sim.client();
      sim.finish(client.put("the round trip", "is learned"));
      sim.run(1000);
      const repeats = sim.record(({ kind }) => kind === "reminder" || kind === "stalled");
      for (let i = 0; i < 5; i++) sim.finish(client.put("key", `${i}`));
      assert.equal(repeats.length, 0);
    });
  }
});

describe("a snapshot that only a liar has", () => {
  const [LIAR, HOLDER, VICTIM] = [0, 1, 2];

  /** The victim is away for two snapshots. Gives the first. */
  function stage() {
    const sim = cluster("destiny", { log, byzantine: { [LIAR]: [] } });
    sim.kill(VICTIM);
    const client = sim.client({ home: HOLDER });
    const rewrite = (word) => {
      for (let i = 0; i < 40; i++) client.put(`key${i}`, `${word} ${i}`.padEnd(2000));
      takeSnapshot(sim, client);
    };
    sim.run(1500);
    rewrite("old");
    const old = sim.probe(HOLDER).snapshot();
    return {
      sim,
      client,
      old,
      rewrite,
      send: (to, ...body) => sim.puppet(LIAR).send(to, snapshotMessage(...body)),
    };
  }

  for (const [name, firstChunks] of [
    ["drips it", 1],
    ["stalls near its end", -3],
  ]) {
    test(`is left if the liar ${name}`, () => {
      const { sim, client, old, rewrite, send } = stage();
      rewrite("new");
      sim.run(3000);
      sim.kill(LIAR);
      sim.start(VICTIM);
      // The liar's offer is the first.
      sim.cut([HOLDER], [VICTIM]);
      every(sim, 250, () => send(VICTIM, "offer", old.certificate));
      sim.until("the old snapshot is chosen", () => sim.counts.of("transfer-started") > 0);
      sim.run(1000);
      for (const chunk of old.chunks.splice(
        0,
        firstChunks > 0 ? firstChunks : old.chunks.length + firstChunks,
      )) {
        send(VICTIM, "chunk", chunk);
        sim.run(5);
      }
      every(sim, 4000, () => old.chunks.length > 0 && send(VICTIM, "chunk", old.chunks.shift()));
      sim.heal();
      sim.until(
        "the new one is installed",
        () => sim.report(VICTIM).height >= sim.report(HOLDER).snapshotHeight,
        3000,
      );
      sim.finish(client.put("with the victim", "in the quorum"));
    });
  }

  test("is not kept for ever by a liar that goes on fetching it", () => {
    const { sim, old, rewrite, send } = stage();
    const [{ hash }] = old.chunks;
    const answers = sim.record(
      (sent) =>
        sent.kind === "chunk" &&
        sent.to === LIAR &&
        Buffer.compare(contentOf(sent).hash, hash) === 0,
    );
    const served = () => contentOf(answers.at(-1)).data.length > 0;
    every(sim, 3000, () => send(HOLDER, "chunkQuery", hash));
    rewrite("new");
    sim.run(30_000);
    assert.ok(served(), "a slow fetcher keeps it for a while");
    sim.run(45_000);
    assert.ok(!served());
  });
});

test("entries that only a liar still has, and drips, are passed over for a snapshot", () => {
  const [VICTIM, LIAR] = [1, 2];
  // It never learns that its snapshot is certified, so it keeps its log.
  const incoming = (_, message) =>
    /^(share|offer)$/.test(innermost(message).$case) ? undefined : message;
  const create = (puppet) => ({
    incoming,
    outgoing(to, message) {
      const { $case, value } = innermost(message);
      if ($case !== "payloads") return message;
      const due = puppet.nowMs() >= dueMs;
      if (due) dueMs = puppet.nowMs() + 200;
      value.payloads = value.payloads.slice(0, due ? 1 : 0);
      return message;
    },
  });
  let dueMs = 0;
  const sim = cluster("linear-hybster", { log, byzantine: { [LIAR]: [{ name: "drip", create }] } });
  sim.kill(VICTIM);
  const client = sim.client();
  for (let i = 0; i < 40; i++) sim.finish(client.put("key", `${i}`));
  takeSnapshot(sim, client);
  sim.until("the log is trimmed", () => sim.counts.of("log-trimmed") > 0);
  sim.start(VICTIM);
  // The drip has begun before any snapshot is on offer.
  const stop = sim.drop(({ kind }) => kind === "offer");
  sim.run(1500);
  stop();
  sim.until("it is level", () => sim.host(VICTIM).core && sim.report(VICTIM).height > 40, 5000);
  assert.ok(sim.counts.of("entry-fetched") > 0 && sim.counts.of("transfer-finished") > 0);
});

test("a liar that keeps asking for payloads does not crowd out a leader with a thin uplink", () => {
  const paths = between("destiny", (from) =>
    from === 0 ? { bytesPerMs: THIN, uplink: true } : {},
  );
  const sim = cluster("destiny", { log, paths, byzantine: { 2: [] } });
  const load = new OpenLoop(sim, { homes: [0], perSecond: 3, valueBytes: 2000 });
  sim.run(3000);
  const { chain } = sim.probe(0).handles[0];
  const positions = Array.from({ length: 256 }, (_, i) => 1 + (i % chain.committed));
  const value = {
    positions,
    digests: positions.map((at) => chain.at(at).digest),
    bytesEnough: MIB,
  };
  const body = {
    $case: "instance",
    value: { instance: 0, body: { $case: "payloadsQuery", value } },
  };
  every(sim, 100, () => sim.puppet(2).send(0, { body }));
  const { maxMs } = load.measure(8000);
  assert.ok(maxMs < 1000, `a write took ${maxMs} ms`);
});
