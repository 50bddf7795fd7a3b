import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Status } from "../../dist/formats/generated/peer.js";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { routeOf as routeIn } from "../../dist/host/traffic.js";
import { PEER_QUEUE_BYTES_MAX } from "../../dist/net/peer-link.js";
import { hasIpv6, LOOPBACK, startRelay, until } from "../support/net.js";
import { ask, bothWays, bulk, network } from "./network.js";

async function pair(t, host) {
  const net = await network(t, 2, host);
  const [a, b] = [await net.start(0), await net.start(1)];
  await Promise.all([a.linked(1), b.linked(0)]);
  return { net, a, b };
}

describe("peer links", { concurrency: true }, () => {
  bothWays(
    "each traffic class keeps its order, and a vote overtakes queued payloads",
    async (t) => {
      const { a, b } = await pair(t);
      for (let i = 0; i < 20; i++) a.transport.broadcast(bulk(MIB + i));
      for (let i = 0; i < 500; i++) a.transport.send(1, ask(i));
      await until("all arrive", () => b.messages.length === 520);
      const of = (kind) =>
        b.messages.filter(({ $case }) => $case === kind).map(({ value }) => value);
      assert.deepEqual(
        of("execAsk").map(({ height }) => height),
        [...Array(500).keys()],
      );
      assert.deepEqual(
        of("forwardedRequest").map(({ body }) => body.length - MIB),
        [...Array(20).keys()],
      );
      assert.ok(b.messages.findIndex(({ $case }) => $case === "execAsk") < 20);
    },
  );

  test("a heartbeat that times the uplink leaves behind the padding for every peer", async (t) => {
    const net = await network(t, 3);
    const routeOf = (message) => routeIn("pbft", 0, message);
    const [a, ...others] = [
      await net.start(0, { routeOf }),
      await net.start(1),
      await net.start(2),
    ];
    await Promise.all([a.linked(1), a.linked(2)]);
    const written = [];
    for (const peer of [1, 2]) {
      const { socket } = a.transport.peers.get(peer).channels.bulk;
      const write = socket.write.bind(socket);
      socket.write = (bytes, done) => {
        written.push(`${bytes.length > 8 * KIB ? "padding" : "timed"} to ${peer}`);
        return write(bytes, done);
      };
    }
    for (const bytes of [8 * KIB, 1]) {
      const value = { ...Status.decode(new Uint8Array()), padding: Buffer.alloc(bytes) };
      for (const peer of [1, 2]) a.transport.send(peer, { body: { $case: "status", value } });
    }
    await until("all arrive", () => others.every(({ messages }) => messages.length === 2));
    const expected = ["padding to 1", "padding to 2", "timed to 1", "timed to 2"];
    assert.deepEqual(written.slice(0, 4), expected);
  });

  test("light frames share the votes' connection, but never overtake a large one", async (t) => {
    const net = await network(t, 2);
    const routeOf = ({ body }) => (body.$case === "forwardedRequest" ? "light" : "control");
    const [a, b] = [await net.start(0, { routeOf }), await net.start(1)];
    await Promise.all([a.linked(1), b.linked(0)]);
    async function arrival(...messages) {
      for (const message of messages) a.transport.send(1, message);
      await until("all arrive", () => b.messages.length === messages.length);
      return b.messages.splice(0).map(({ value }) => value.body?.length ?? "vote");
    }
    const mixed = [bulk(10), ask(1), bulk(20), ask(2)];
    assert.deepEqual(await arrival(...mixed), [10, "vote", 20, "vote"]);
    assert.deepEqual(await arrival(bulk(MIB), bulk(10), ask(1)), ["vote", MIB, 10]);
    // Both connections stay in use, so that neither seems silent.
    for (let i = 0; i < 18; i++) {
      await arrival(bulk(1), ask(1));
      b.transport.send(0, bulk(1));
      b.transport.send(0, ask(1));
      await until("the answers arrive", () => a.messages.length === 2 * (i + 1));
      a.transport.peers.get(1).beat();
    }
    assert.deepEqual(await arrival(...mixed), [10, "vote", 20, "vote"]);
  });

  bothWays("a flood from one peer does not hold up another", async (t) => {
    const net = await network(t, 3);
    const [a, b, c] = [await net.start(0), await net.start(1), await net.start(2)];
    await Promise.all([a.linked(1), a.linked(2), b.linked(0), c.linked(0)]);
    for (let i = 0; i < 20_000; i++) b.transport.send(0, ask(i));
    c.transport.send(0, ask(1));
    await until("all arrive", () => a.messages.length === 20_001);
    assert.ok(a.messages.findIndex(({ from }) => from === 2) < 2000);
  });

  bothWays(
    "the queue to a peer that does not read is bounded, and drops are counted",
    async (t) => {
      const { a, b } = await pair(t);
      b.transport.hold(true);
      const message = bulk(MIB);
      for (let i = 0; i < 100; i++) a.transport.send(1, message);
      const link = () => a.transport.peers.get(1);
      await until("most are dropped", () => link().droppedFrames > 50);
      assert.ok(link().queuedBytes <= PEER_QUEUE_BYTES_MAX);
      assert.equal(b.messages.length, 0);
      b.transport.hold(false);
      await until("the rest arrive", () => b.messages.length === 100 - link().droppedFrames);
    },
  );

  bothWays("a restarted peer is reported down, then up", async (t) => {
    const { net, a, b } = await pair(t);
    b.transport.close();
    await until("it is down", () => a.up.size === 0);
    await net.start(1);
    await a.linked(1);
    assert.deepEqual([a.downs, [...a.up]], [1, [1]]);
  });

  test("a link that falls silent is dropped and dialled again; an idle one is kept", async (t) => {
    const idle = await pair(t);
    const net = await network(t, 2);
    const relays = await Promise.all(net.replicas.map(({ port }) => startRelay(t, port)));
    const replicas = net.replicas.map((replica, id) => ({ ...replica, port: relays[id].port }));
    const a = await net.start(0, { replicas });
    await net.start(1, { replicas });
    await a.linked(1);
    for (const relay of relays) relay.swallow = true;
    await until("the silence is noticed", () => {
      a.transport.peers.get(1).beat();
      return a.up.size === 0;
    });
    for (const relay of relays) relay.swallow = false;
    assert.ok(a.troubles.some(({ code }) => code === "silent"));
    await until("the link is back", () => a.up.size === 1);
    assert.equal(idle.a.downs, 0);
  });

  bothWays("a name is looked up afresh until it leads to the peer", async (t) => {
    const net = await network(t, 2);
    const replicas = net.replicas.map((replica) => ({ ...replica, host: "peer.invalid" }));
    // It fails, then gives a loopback address where the peer is not, and then the right one.
    const answers = [undefined, undefined, "::1"];
    let lookups = 0;
    const lookup = (_, __, done) => {
      const address = lookups < answers.length ? answers[lookups] : LOOPBACK;
      lookups++;
      if (address) setImmediate(done, null, [{ address, family: address === LOOPBACK ? 4 : 6 }]);
      else setImmediate(done, Object.assign(new Error("no such name"), { code: "ENOTFOUND" }));
    };
    const never = (_, __, done) => setImmediate(done, new Error("no such name"));
    const b = await net.start(1, { replicas, lookup: never });
    const a = await net.start(0, { replicas, lookup });
    await until("they are linked", () => a.up.size === 1 && b.up.size === 1);
    assert.equal(lookups, 4);
    assert.match(a.troubles[0].message, /ENOTFOUND/);

    b.transport.send(0, bulk(10));
    b.transport.send(0, ask(1));
    await until("the one connection carries both traffic classes", () => a.messages.length === 2);
  });

  test("a peer that moves to another address under its name is found again", async (t) => {
    const net = await network(t, 2);
    const named = net.replicas.map((replica) => ({ ...replica, host: "peer.invalid" }));
    let address = LOOPBACK;
    const lookup = (_, __, done) => setImmediate(done, null, [{ address, family: 4 }]);
    const never = (_, __, done) => setImmediate(done, new Error("no such name"));
    const b = await net.start(1, { replicas: named, lookup: never });
    const a = await net.start(0, { replicas: named, lookup });
    await until("they are linked", () => a.up.size === 1);

    b.transport.close();
    await until("the link is down", () => a.up.size === 0);
    address = "127.0.0.2";
    const moved = await net.start(1, { replicas: named, lookup: never, listenOn: address });
    await until("they are linked again", () => a.up.size === 1 && moved.up.size === 1);
  });

  test("peers and clients connect over IPv6", async (t) => {
    if (!(await hasIpv6())) return t.skip("this machine has no IPv6 loopback");
    const { net } = await pair(t, "::1");
    assert.equal((await net.dial(0)).welcome.height, 42);
  });
});
