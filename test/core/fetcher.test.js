// What is fetched and served, on real chains. sync.test.js has how fast, and from whom.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import fc from "fast-check";
import { EntryServer } from "../../dist/core/sync/entry-server.js";
import {
  ENTRIES_PER_QUERY,
  PAYLOADS_BYTES_ENOUGH,
  PAYLOADS_PER_QUERY,
} from "../../dist/core/sync/limits.js";
import { committedOf, pointOf, SyncNet, texts } from "./support/sync.js";

/** Long enough for any sensible policy to have asked every peer. */
const AGES_MS = 100_000;

/** A peer that holds a log, and has room for so many bytes. `answer` gives its reply to a query. */
function holder(log, roomBytes = Infinity) {
  const [{ env, chain, handles }] = new SyncNet(log, { replicas: 2 }).peers;
  let reply;
  const host = { send: (_, body) => (reply = body), find: (...slot) => handles[0].find(...slot) };
  const server = new EntryServer(env, chain, host, { submit: (_, job) => job(roomBytes) });
  function answer({ $case, value }) {
    if ($case === "entriesQuery") server.onEntriesQuery(0, value);
    else server.onPayloadsQuery(0, value);
    return reply;
  }
  return { chain, answer };
}

describe("whatever the policy of asking, a fetch", () => {
  test("commits exactly the log that ends at the certified point, however long", () => {
    const log = texts(5 * ENTRIES_PER_QUERY + 5);
    const net = new SyncNet([...log, "not certified"], { replicas: 2 });
    const { chain, fetcher } = net.laggard;
    net.certify(log.length);
    assert.deepEqual([fetcher.certified, chain.committed], [log.length, 0]);
    net.run(AGES_MS);
    assert.deepEqual([committedOf(chain), chain.tip], [log, log.length]);
  });

  test("replaces tentative entries that the certified log does not have", () => {
    const log = texts(6);
    const net = new SyncNet(log);
    const { chain } = net.laggard;
    net.laggard.hold([...log.slice(0, 2), ...texts(7, "rival")]);
    net.fetch();
    assert.deepEqual([committedOf(chain), chain.tip], [log, log.length]);
  });

  test("commits and stores nothing of another log, whatever liars send and when", () => {
    const log = texts(12);
    const [peer, rival] = [holder(log), holder([...log.slice(0, 4), ...texts(8, "rival")])];
    const rivalEntries = (position, count) =>
      rival.answer({ $case: "entriesQuery", value: { count, ...pointOf(rival.chain, position) } });
    const spoiled = (reply, n) => {
      const { digests, payloads } = reply.value;
      if (payloads)
        return { ...reply, value: { payloads: payloads.toReversed().concat(Buffer.from("junk")) } };
      const lies = [
        digests.with(n % digests.length, Buffer.alloc(32)),
        digests.slice(1),
        digests.toReversed(),
      ];
      return { ...reply, value: { ...reply.value, digests: lies[n % 3] } };
    };
    const LIES = [
      (_, n) => rivalEntries(12, 1 + n),
      (_, n) => rivalEntries(1 + n, 12),
      () => ({
        $case: "payloads",
        value: { payloads: texts(8, "rival").map((t) => Buffer.from(t)) },
      }),
      (query, n) => spoiled(peer.answer(query), n),
    ];
    const lies = fc.array(
      fc.tuple(fc.constantFrom(...LIES), fc.nat(11), fc.integer({ min: 1, max: 3 })),
      { minLength: 1 },
    );
    const property = fc.property(lies, (script) => {
      const net = new SyncNet(log);
      const { laggard } = net;
      laggard.conduct = ({ kind: $case, value }, pass) => {
        pass();
        if ($case === "chunkQuery") return;
        net.scheduler.after(1, () => {
          for (const [lie, n, from] of script)
            laggard.handles[0].receive(from, lie({ $case, value }, n));
        });
      };
      net.fetch();
      assert.deepEqual(committedOf(laggard.chain), log);
      assert.deepEqual(laggard.host.payloads.map(String), log);
    });
    fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("ends if any one peer answers, even after all has been lost for long", () => {
    for (const helper of [1, 2, 3]) {
      const net = new SyncNet(texts(20));
      for (const peer of net.peers) peer.conduct = () => {};
      assert.equal(net.fetch(20, 30_000), Infinity);
      net.nodes[helper].conduct = (_, pass) => pass();
      assert.ok(net.fetch() < 6000, `with replica ${helper}`);
    }
  });

  test("follows a point that moves on while it runs, and ignores an older one", () => {
    const net = new SyncNet(texts(30));
    net.certify(10);
    net.run(12);
    net.certify(30);
    net.certify(20);
    assert.equal(net.laggard.fetcher.certified, 30);
    net.run(AGES_MS);
    assert.deepEqual(committedOf(net.laggard.chain), texts(30));
  });

  test("asks for nothing that the replica holds, nor for a no-op", () => {
    const held = new SyncNet(texts(5));
    held.laggard.hold(texts(5));
    assert.equal(held.fetch(), 0);
    held.run(AGES_MS);
    assert.deepEqual(held.sent, []);

    const log = ["accepted", "", "at hand"];
    const net = new SyncNet(log);
    net.laggard.hold(["accepted"]);
    net.laggard.find = (position) => (position === 3 ? Buffer.from("at hand") : undefined);
    net.fetch();
    assert.deepEqual(committedOf(net.laggard.chain), log);
    assert.deepEqual([net.of("entriesQuery").length, net.of("payloadsQuery")], [1, []]);
  });

  test("never asks the replica itself, and stops once a snapshot has overtaken it", () => {
    const net = new SyncNet(texts(30));
    const point = pointOf(net.peers[0].chain);
    net.certify(20);
    for (const { chain } of net.peers) chain.rebase(point);
    net.run(AGES_MS);
    const queries = net.of("entriesQuery");
    assert.deepEqual(new Set(queries.map(({ to }) => to)), new Set([1, 2, 3]));
    assert.ok(queries.length < AGES_MS / 150, `${queries.length} queries for what nobody has`);
    net.laggard.chain.rebase(point);
    net.run(100);
    net.sent.length = 0;
    net.run(AGES_MS);
    assert.deepEqual([net.sent, net.laggard.fetcher.certified], [[], 30]);
  });
});

describe("a server of entries", () => {
  const entriesQuery = (point, count) => ({ $case: "entriesQuery", value: { count, ...point } });
  const payloadsQuery = ({ chain }, positions, bytesEnough = 0) => ({
    $case: "payloadsQuery",
    value: { positions, digests: positions.map((at) => chain.at(at).digest), bytesEnough },
  });
  const upTo = (count) => Array.from({ length: count }, (_, i) => i + 1);

  test("speaks only of the log that it was asked about, as far as it still has it", () => {
    const peer = holder(texts(10));
    const rival = holder(texts(11, "rival"));
    for (const position of [10, 11]) {
      assert.deepEqual(
        peer.answer(entriesQuery(pointOf(rival.chain, position), 5)).value.digests,
        [],
      );
    }
    assert.deepEqual(peer.answer(payloadsQuery(rival, [1, 11])).value.payloads, []);

    const base = pointOf(peer.chain, 7);
    peer.chain.rebase(base);
    const { previous, digests } = peer.answer(entriesQuery(pointOf(peer.chain), 10)).value;
    assert.deepEqual([Buffer.compare(previous, base.hash), digests.length], [0, 3]);
    assert.deepEqual(peer.answer(entriesQuery(base, 10)).value.digests, []);
  });

  test("bounds each answer, however much is asked for", () => {
    const peer = holder(texts(ENTRIES_PER_QUERY + 1));
    const { digests } = peer.answer(entriesQuery(pointOf(peer.chain), 2 ** 32)).value;
    assert.equal(digests.length, ENTRIES_PER_QUERY);
    const { payloads } = peer.answer(payloadsQuery(peer, upTo(PAYLOADS_PER_QUERY + 1))).value;
    assert.equal(payloads.length, PAYLOADS_PER_QUERY);

    const heavy = holder(Array(3).fill("x".repeat(PAYLOADS_BYTES_ENOUGH / 2)));
    assert.equal(heavy.answer(payloadsQuery(heavy, upTo(3), 2 ** 31)).value.payloads.length, 2);
  });

  test("stops at what the asker wants, or at what its budget has room for", () => {
    const peer = holder(Array(9).fill("x".repeat(10_000)), 25_000);
    assert.equal(peer.answer(payloadsQuery(peer, upTo(9))).value.payloads.length, 3);
    assert.equal(peer.answer(payloadsQuery(peer, upTo(9), 15_000)).value.payloads.length, 2);
  });
});
