// The fetcher and the server of entries, on real chains. The test carries every message.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import fc from "fast-check";
import { Chain } from "../../dist/core/chain.js";
import { TICKS_PER_TIMEOUT } from "../../dist/core/env.js";
import { EntryServer } from "../../dist/core/sync/entry-server.js";
import {
  ENTRIES_PER_QUERY,
  Fetcher,
  PAYLOAD_WAIT_TICKS,
  PAYLOADS_BYTES_ENOUGH,
  PAYLOADS_PER_QUERY,
} from "../../dist/core/sync/fetcher.js";
import { standIn } from "./support/env.js";

const LEADER = 1;
const texts = (count, word = "entry") =>
  Array.from({ length: count }, (_, i) => `${word} ${i + 1}`);
const pointOf = (chain, position = chain.tip) => ({ position, hash: chain.hashAt(position) });
const committedOf = (chain) =>
  Array.from({ length: chain.committed }, (_, i) => String(chain.read(chain.at(i + 1))));

function chainOf(env, log) {
  const chain = new Chain(env, 0, () => {});
  for (const text of log) chain.put(chain.tip + 1, chain.store(Buffer.from(text)));
  return chain;
}

/** A peer that holds a log. `answer` gives its reply to a query, if it has one. */
function holder(log, spend = () => true) {
  const chain = chainOf(standIn().env, log);
  let reply;
  const host = {
    send: (_, body) => (reply = body),
    find(position, digest) {
      const entry = chain.at(position);
      return entry && Buffer.compare(entry.digest, digest) === 0 ? chain.read(entry) : undefined;
    },
  };
  const server = new EntryServer(chain, host, { spend });
  function answer({ $case, value }) {
    reply = undefined;
    if ($case === "entriesQuery") server.onEntriesQuery(0, value);
    else server.onPayloadsQuery(0, value);
    return reply;
  }
  return { chain, answer };
}

/** Replica 0 of four, which has accepted `tentative` and committed nothing. */
class Laggard {
  queries = [];
  ticks = 0;
  #carried = 0;

  constructor({ tentative = [], find = () => undefined } = {}) {
    this.host = standIn();
    this.chain = chainOf(this.host.env, tentative);
    this.fetcher = new Fetcher(this.host.env, this.chain, {
      presentLeader: LEADER,
      send: (to, body) => this.queries.push({ to, atTick: this.ticks, ...body }),
      find,
      changed() {},
    });
  }

  receive(from, { $case, value }) {
    if ($case === "entries") this.fetcher.onEntries(from, value);
    else this.fetcher.onPayloads(value, value.payloads.map(this.host.env.crypto.hash));
    this.fetcher.advance();
  }

  /** Lets ticks pass. Within each, `answer` replies at once to every query, or gives nothing. */
  run(ticks, answer = () => undefined) {
    for (let left = ticks; left > 0; left--) {
      this.ticks++;
      this.fetcher.tick();
      while (this.#carried < this.queries.length) {
        const query = this.queries[this.#carried++];
        const reply = answer(query);
        if (reply) this.receive(query.to, reply);
      }
    }
  }
}

/** Long enough for any sensible policy to have asked every peer. */
const AGES = 100 * TICKS_PER_TIMEOUT;

function fetching(log, options) {
  const [peer, laggard] = [holder(log), new Laggard(options)];
  laggard.fetcher.commit(pointOf(peer.chain), LEADER);
  return { peer, laggard };
}

describe("whatever the policy of asking, a fetch", () => {
  test("commits exactly the log that ends at the certified point, however long", () => {
    const log = texts(2 * ENTRIES_PER_QUERY + 5);
    const [peer, laggard] = [holder([...log, "not certified"]), new Laggard()];
    laggard.fetcher.commit(pointOf(peer.chain, log.length), LEADER);
    assert.deepEqual([laggard.fetcher.certified, laggard.chain.committed], [log.length, 0]);
    laggard.run(AGES, peer.answer);
    assert.deepEqual([committedOf(laggard.chain), laggard.chain.tip], [log, log.length]);
  });

  test("replaces tentative entries that the certified log does not have", () => {
    const log = texts(6);
    const { peer, laggard } = fetching(log, {
      tentative: [...log.slice(0, 2), ...texts(7, "rival")],
    });
    laggard.run(AGES, peer.answer);
    assert.deepEqual([committedOf(laggard.chain), laggard.chain.tip], [log, log.length]);
  });

  test("commits and stores nothing of another log, whatever liars send and when", () => {
    const log = texts(12);
    const rival = holder([...log.slice(0, 4), ...texts(8, "rival")]);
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
      (_, __, n) => rivalEntries(12, 1 + n),
      (_, __, n) => rivalEntries(1 + n, 12),
      () => ({
        $case: "payloads",
        value: { payloads: texts(8, "rival").map((t) => Buffer.from(t)) },
      }),
      (query, peer, n) => spoiled(peer.answer(query), n),
    ];
    const lies = fc.array(
      fc.tuple(fc.constantFrom(...LIES), fc.nat(11), fc.integer({ min: 1, max: 3 })),
      { minLength: 1 },
    );
    const property = fc.property(lies, (script) => {
      const { peer, laggard } = fetching(log);
      laggard.run(5 * TICKS_PER_TIMEOUT, (query) => {
        for (const [lie, n, from] of script) laggard.receive(from, lie(query, peer, n));
        return peer.answer(query);
      });
      assert.deepEqual(committedOf(laggard.chain), log);
      assert.deepEqual(laggard.host.payloads.map(String), log);
    });
    fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("ends if any one peer answers", () => {
    for (const helper of [1, 2, 3]) {
      const { peer, laggard } = fetching(texts(20));
      laggard.run(AGES, (query) => (query.to === helper ? peer.answer(query) : undefined));
      assert.equal(laggard.chain.committed, 20, `with replica ${helper}`);
    }
  });

  test("follows a point that moves on while it runs, and ignores an older one", () => {
    const [peer, laggard] = [holder(texts(30)), new Laggard()];
    laggard.fetcher.commit(pointOf(peer.chain, 10), LEADER);
    laggard.run(AGES, (query) => {
      laggard.fetcher.commit(pointOf(peer.chain, 30), LEADER);
      laggard.fetcher.commit(pointOf(peer.chain, 20), LEADER);
      assert.equal(laggard.fetcher.certified, 30);
      return peer.answer(query);
    });
    assert.deepEqual(committedOf(laggard.chain), texts(30));
  });

  test("asks for nothing that the replica holds, nor for a no-op", () => {
    const held = fetching(texts(5), { tentative: texts(5) }).laggard;
    assert.equal(held.chain.committed, 5);
    held.run(AGES);
    assert.deepEqual(held.queries, []);

    const find = (position) => (position === 3 ? Buffer.from("at hand") : undefined);
    const { peer, laggard } = fetching(["accepted", "", "at hand"], {
      tentative: ["accepted"],
      find,
    });
    laggard.run(AGES, peer.answer);
    assert.deepEqual(committedOf(laggard.chain), ["accepted", "", "at hand"]);
    assert.deepEqual(
      laggard.queries.map(({ $case }) => $case),
      ["entriesQuery"],
    );
  });

  test("never asks the replica itself, and stops once a snapshot has overtaken it", () => {
    const [peer, laggard] = [holder(texts(30)), new Laggard()];
    laggard.host.unheard = new Set([1, 2, 3]);
    laggard.fetcher.commit(pointOf(peer.chain, 20), 0);
    laggard.run(AGES);
    assert.deepEqual(new Set(laggard.queries.map(({ to }) => to)), new Set([1, 2, 3]));
    laggard.chain.rebase(pointOf(peer.chain));
    laggard.queries.length = 0;
    laggard.run(AGES);
    assert.deepEqual([laggard.queries, laggard.fetcher.certified], [[], 30]);
  });
});

describe("a server of entries", () => {
  const entriesQuery = (point, count) => ({ $case: "entriesQuery", value: { count, ...point } });
  const payloadsQuery = ({ chain }, positions) => ({
    $case: "payloadsQuery",
    value: { positions, digests: positions.map((position) => chain.at(position).digest) },
  });
  const upTo = (count) => Array.from({ length: count }, (_, i) => i + 1);

  test("speaks only of the log that it was asked about, as far as it still has it", () => {
    const peer = holder(texts(10));
    const rival = holder(texts(11, "rival"));
    for (const position of [10, 11]) {
      assert.equal(peer.answer(entriesQuery(pointOf(rival.chain, position), 5)), undefined);
    }
    assert.equal(peer.answer(payloadsQuery(rival, [1, 11])), undefined);

    const base = pointOf(peer.chain, 7);
    peer.chain.rebase(base);
    const { previous, digests } = peer.answer(entriesQuery(pointOf(peer.chain), 10)).value;
    assert.deepEqual([Buffer.compare(previous, base.hash), digests.length], [0, 3]);
    assert.equal(peer.answer(entriesQuery(base, 10)), undefined);
  });

  test("bounds each answer, however much is asked for", () => {
    const peer = holder(texts(ENTRIES_PER_QUERY + 1));
    const { digests } = peer.answer(entriesQuery(pointOf(peer.chain), 2 ** 32)).value;
    assert.equal(digests.length, ENTRIES_PER_QUERY);
    const { payloads } = peer.answer(payloadsQuery(peer, upTo(PAYLOADS_PER_QUERY + 1))).value;
    assert.equal(payloads.length, PAYLOADS_PER_QUERY);

    const heavy = holder(Array(3).fill("x".repeat(PAYLOADS_BYTES_ENOUGH / 2)));
    assert.equal(heavy.answer(payloadsQuery(heavy, upTo(3))).value.payloads.length, 2);
  });

  test("charges the asker for what it sends, and stops when the budget is spent", () => {
    let leftBytes = 25_000;
    const spend = (_, bytes) => leftBytes > 0 && ((leftBytes -= bytes), true);
    const peer = holder(Array(9).fill("x".repeat(10_000)), spend);
    assert.equal(peer.answer(payloadsQuery(peer, upTo(9))).value.payloads.length, 3);
    assert.equal(peer.answer(payloadsQuery(peer, upTo(9))), undefined);
    assert.equal(peer.answer(entriesQuery(pointOf(peer.chain), 9)), undefined);
  });
});

describe("the policy of asking", () => {
  test("gives a payload that a live leader may be sending longer to arrive", () => {
    const firstQueryTick = (entries, unheard) => {
      const { laggard } = fetching(texts(entries));
      laggard.host.unheard = new Set(unheard);
      laggard.run(TICKS_PER_TIMEOUT);
      return laggard.queries[0].atTick;
    };
    assert.equal(firstQueryTick(1, []), PAYLOAD_WAIT_TICKS);
    assert.equal(firstQueryTick(1, [LEADER]), 3);
    assert.equal(firstQueryTick(100, []), 3);
  });

  test("turns to the next peer that is heard, waiting longer each time, up to two timeouts", () => {
    const { laggard } = fetching(texts(100));
    laggard.host.unheard.add(2);
    laggard.run(AGES);
    const { queries } = laggard;
    assert.deepEqual(
      queries.slice(0, 4).map(({ to }) => to),
      [1, 3, 1, 3],
    );
    const waits = queries.slice(1).map(({ atTick }, i) => atTick - queries[i].atTick);
    assert.deepEqual([...waits.slice(0, 3), waits.at(-1)], [3, 5, 7, 2 * TICKS_PER_TIMEOUT]);
  });

  test("stays with a prompt peer, and asks it for twice as much each time", () => {
    const { peer, laggard } = fetching(texts(1022));
    laggard.run(3, peer.answer);
    const sizes = laggard.queries.slice(1).map(({ value }) => value.positions.length);
    assert.deepEqual(sizes, [2, 4, 8, 16, 32, 64, 128, 256, 256, 256]);
    assert.ok(laggard.queries.every(({ to }) => to === LEADER));
  });

  test("leaves a peer that answers late, and asks the next for half as much", () => {
    const { peer, laggard } = fetching(texts(100));
    laggard.run(5, (query) =>
      query.value.positions?.length === 8 ? undefined : peer.answer(query),
    );
    laggard.receive(LEADER, peer.answer(laggard.queries.at(-1)));
    const { to, value } = laggard.queries.at(-1);
    assert.deepEqual([to, value.positions], [2, [15, 16, 17, 18]]);
  });

  test("leaves a peer that answers in part, and takes no part from one that was not asked", () => {
    const { peer, laggard } = fetching(texts(100));
    laggard.run(3);
    const [query] = laggard.queries;
    const one = peer.answer({ ...query, value: { ...query.value, count: 1 } });
    laggard.receive(3, one);
    assert.equal(laggard.queries.length, 1);
    laggard.receive(LEADER, one);
    const { to, value } = laggard.queries.at(-1);
    assert.deepEqual([to, value.position], [2, 99]);
  });
});
