// How fast a replica fetches, from whom, and what serving costs. All times are simulated.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { LEADER, pointOf, SyncNet, texts } from "./support/sync.js";

const THIN = 62.5;
const isAnswer = ({ kind }) => kind === "entries" || kind === "payloads";
const servedBytes = (net) =>
  net.of("payloads").reduce((sum, { value }) => sum + Buffer.concat(value.payloads).length, 0);

function atMost(t, figure, bound, what) {
  t.diagnostic(`${what}: ${Math.round(figure)}, of at most ${Math.round(bound)}`);
  assert.ok(figure <= bound, `${what}: ${figure} is above ${bound}`);
}

/** Each gives a replica's conduct. */
const LIARS = {
  "is silent": () => () => {},
  "echoes probes, and answers nothing": () => (sent, pass) => isAnswer(sent) || pass(),
  "says that it has nothing": () => (sent, pass) =>
    pass(isAnswer(sent) ? { ...sent.value, digests: [], payloads: [] } : undefined),
  "answers in part": () => (sent, pass) => {
    const { digests = [], payloads = [] } = sent.value;
    const part = { ...sent.value, digests: digests.slice(-1), payloads: payloads.slice(0, 1) };
    pass(isAnswer(sent) ? part : undefined);
  },
  "is fast at first": (net) => (sent, pass) => (net.of("payloads").length > 6 ? undefined : pass()),
  "drips, a little slower each time": (net) => {
    let delayMs = 1;
    return (sent, pass) =>
      isAnswer(sent) ? net.scheduler.after((delayMs *= 1.3), () => pass()) : pass();
  },
};

for (const tripMs of [2, 300]) {
  describe(`at ${tripMs} ms round trips, little more than its absence is lost to a near peer that`, () => {
    const paths = (from, to) => ({ latencyMs: from + to === LEADER ? 0.1 : tripMs / 2 });
    const [long, short] = [texts(1100, "entry", 500), texts(40)];
    function times(liar) {
      const [bulk, stream] = [
        [long, 1],
        [short, 5],
      ].map(([log, instances]) => {
        const net = new SyncNet(log, { replicas: 3, instances, paths });
        if (liar) net.nodes[LEADER].conduct = liar(net);
        else net.laggard.host.unheard.add(LEADER);
        return net;
      });
      const streamMs = short.reduce((sum, _, i) => sum + stream.fetch(i + 1), 0);
      return { bulkMs: bulk.fetch(), streamMs };
    }
    let absent;
    for (const [name, liar] of Object.entries(LIARS)) {
      test(name, (t) => {
        const present = times(liar);
        absent ??= times();
        const waitMs = 2 * tripMs + 30;
        // Until some rate is known, a large answer is given a quarter of a second.
        atMost(t, present.bulkMs, 1.25 * absent.bulkMs + waitMs + 250, "a long log");
        atMost(t, present.streamMs, 1.25 * absent.streamMs + 2 * waitMs, "40 slots in 5 instances");
      });
    }
  });
}

describe("a replica that fetches", () => {
  test("takes 8 MB in 2,000 entries within thirteen round trips of 300 ms", (t) => {
    const net = new SyncNet(texts(2000, "entry", 4000), { paths: () => ({ latencyMs: 150 }) });
    atMost(t, net.fetch(), 13 * 300, "ms");
    atMost(t, servedBytes(net), 1.05 * 8e6, "bytes");
  });

  test("follows 100 commits a second, two round trips behind", (t) => {
    const net = new SyncNet(texts(300), { paths: () => ({ latencyMs: 60 }) });
    for (let position = 1; position < 300; position++) {
      net.certify(position);
      net.run(10);
    }
    atMost(t, net.fetch(), 2.2 * 120, "ms");
  });

  test("goes on with peers that, like release 0.1, are silent about what they lack", (t) => {
    const net = new SyncNet([]);
    const [holder, lacking] = [net.nodes[3], net.nodes.slice(1, 3)];
    holder.hold(texts(50));
    for (const peer of lacking) peer.conduct = (sent, pass) => isAnswer(sent) || pass();
    net.laggard.inflow.onLeader(50, 0);
    net.laggard.fetcher.commit(pointOf(holder.chain));
    while (net.laggard.chain.committed < 50 && net.nowMs < 10_000) net.scheduler.step();
    atMost(t, net.nowMs, 400, "ms");
  });

  for (const [bytes, count] of [
    [500, 1500],
    [30_000, 40],
    [500_000, 12],
  ]) {
    for (const latencyMs of [1, 150]) {
      test(`fills links of 0.5 Mbit/s and ${latencyMs} ms with single copies of ${bytes} bytes`, (t) => {
        const paths = () => ({ latencyMs, bytesPerMs: THIN });
        const net = new SyncNet(texts(count, "entry", bytes), { replicas: 3, paths });
        // The leader's last proposal has shown how large they are.
        net.laggard.inflow.onLeader(count, bytes);
        atMost(t, net.fetch(), (1.1 * count * bytes) / THIN + 2000, "ms");
        atMost(t, servedBytes(net), 1.1 * count * bytes, "bytes");
      });
    }
  }

  test("asks no peer twice for a payload that is far larger than any before", () => {
    const paths = () => ({ latencyMs: 1, bytesPerMs: THIN });
    const net = new SyncNet(["x".repeat(2 * MIB)], { replicas: 3, paths });
    assert.ok(net.fetch() < 40_000);
    assert.ok(servedBytes(net) <= 2 * 2 * MIB);
  });

  test("holds a bounded amount behind an entry that nobody will give", (t) => {
    const net = new SyncNet(texts(60, "entry", MIB), { replicas: 2 });
    net.peers[0].handles[0].find = (position) =>
      position > 1 ? net.peers[0].chain.read(net.peers[0].chain.at(position)) : undefined;
    assert.equal(net.fetch(60, 5000), Infinity);
    atMost(t, servedBytes(net) / MIB, 45, "MiB");
  });
});

describe("a replica that serves on one uplink of 0.5 Mbit/s", () => {
  const [SERVER, LIAR] = [1, 2];

  /** The liar asks for everything, a hundred times a second. */
  function besieged(liar) {
    const paths = (from) => (from === SERVER ? { bytesPerMs: THIN, uplink: true } : {});
    const net = new SyncNet(texts(256, "entry", 4 * KIB), { replicas: 3, paths });
    net.laggard.host.unheard.add(LIAR);
    const { chain } = net.nodes[SERVER];
    const positions = Array.from({ length: 256 }, (_, i) => i + 1);
    const digests = positions.map((position) => chain.at(position).digest);
    const body = { $case: "payloadsQuery", value: { positions, digests, bytesEnough: 0 } };
    const ask = () => {
      net.nodes[SERVER].handles[0].receive(LIAR, body);
      net.scheduler.after(10, ask);
    };
    net.nodes[LIAR].conduct = liar(net);
    ask();
    return net;
  }

  const ASKERS = {
    "echoes every probe": () => (_, pass) => pass(),
    "echoes none": () => () => {},
    "floods it with pings": (net) => (sent, pass) => {
      pass();
      if (sent.kind !== "chunk") return;
      const ping = { body: { $case: "chunkQuery", value: sent.value.hash } };
      for (let i = 0; i < 2000; i++) net.nodes[SERVER].sync.receive(LIAR, ping);
    },
    "echoes probes that it has guessed": (net) => {
      const guess = () => {
        const hash = Buffer.from(net.of("chunkQuery").at(-1).value).fill(0, 22);
        const body = { $case: "chunk", value: { hash, data: Buffer.alloc(0) } };
        net.nodes[SERVER].sync.receive(LIAR, { body });
        if (net.nowMs < 1000) net.scheduler.after(100, guess);
      };
      net.scheduler.after(1, guess);
      return (_, pass) => pass();
    },
  };
  for (const [name, liar] of Object.entries(ASKERS)) {
    test(`keeps its own messages and other peers going while one asks on, and ${name}`, (t) => {
      const net = besieged(liar);
      let delayMs = 0;
      for (let i = 0; i < 100; i++) {
        const sentMs = net.nowMs;
        const arrive = () => (delayMs = Math.max(delayMs, net.nowMs - sentMs));
        net.links.carry(SERVER, 0, { bytes: 4 * KIB, trafficClass: "bulk" }, arrive);
        net.run(200);
      }
      atMost(t, delayMs, 700, "the longest that a proposal took, in ms");
      atMost(t, net.fetch(), (3 * MIB) / THIN, "another peer's fetch of 1 MiB, in ms");
    });
  }
});
