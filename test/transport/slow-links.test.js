// Beats are given by hand, so that a second of a thin link or a stalled host takes a moment.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { KIB } from "../../dist/formats/limits.js";
import { closed, LOOPBACK, until } from "../support/net.js";
import { ask, bulk, network } from "./network.js";

/** A relay that, while `shut`, lets bytes through only by `pass`. `delayMs` is for each direction. */
async function startValve(t, targetPort, delayMs = 0) {
  const valve = { shut: false, ways: [] };
  const server = createServer((near) => {
    const far = connect(targetPort, LOOPBACK);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      const way = { to, held: Buffer.alloc(0), dead: false };
      valve.ways.push(way);
      from.setNoDelay(true).on("data", (chunk) => {
        if (valve.shut) way.held = Buffer.concat([way.held, chunk]);
        else if (!way.dead) setTimeout(() => to.write(chunk), delayMs);
      });
      void closed(from).then(() => way.dead || to.destroy());
    }
  });
  valve.pass = (bytes = Infinity) => {
    for (const way of valve.ways) {
      way.to.write(way.held.subarray(0, bytes));
      way.held = way.held.subarray(bytes);
    }
  };
  valve.open = () => {
    valve.shut = false;
    valve.pass();
  };
  /** The present connections lose everything, as when a firewall forgets them. */
  valve.forget = () => valve.ways.forEach((way) => (way.dead = true));
  await once(server.listen(0, LOOPBACK), "listening");
  t.after(() => {
    server.close();
    for (const { to } of valve.ways) to.destroy();
  });
  return Object.assign(valve, { port: server.address().port });
}

async function pair(t, delayMs) {
  const net = await network(t, 2);
  const valves = await Promise.all(net.replicas.map(({ port }) => startValve(t, port, delayMs)));
  const replicas = net.replicas.map((replica, id) => ({ ...replica, port: valves[id].port }));
  const start = (id) => net.start(id, { replicas: replicas.with(id, net.replicas[id]) });
  const [a, b] = [await start(0), await start(1)];
  await Promise.all([a.linked(1), b.linked(0)]);
  for (const node of [a, b]) clearInterval(node.transport.links.beats);
  const link = a.transport.peers.get(1);
  async function beats(count, each) {
    for (let i = 0; i < count; i++) {
      each?.();
      await sleep(10);
      link.beat();
    }
  }
  return { net, a, b, valves, link, beats };
}

describe("slow links", { concurrency: true }, () => {
  test("peers link at 300 ms round trips", async (t) => {
    const { a, b } = await pair(t, 150);
    b.transport.send(0, ask(1));
    await until("it arrives", () => a.messages.length === 1);
    assert.equal(a.downs + b.downs, 0);
  });

  test("a link so thin that one TLS record takes half a minute is not silent", async (t) => {
    const { a, b, valves, link, beats } = await pair(t);
    const channel = link.channels.bulk;
    valves[0].shut = true;
    b.transport.send(0, bulk(16 * KIB));
    await beats(30, () => valves[0].pass(500));
    assert.equal(a.messages.length, 0);
    valves[0].open();
    await until("it arrives", () => a.messages.length === 1);
    assert.equal(link.channels.bulk, channel);
  });

  test("a peer that stalls for fifteen seconds keeps its connections, and all it was sent", async (t) => {
    const { a, b, valves, link, beats } = await pair(t);
    const channels = { ...link.channels };
    for (const valve of valves) valve.shut = true;
    await beats(15, () => a.transport.send(1, ask(1)));
    for (let i = 0; i < 2; i++) b.transport.peers.get(0).beat();
    await sleep(10);
    for (const valve of valves) valve.open();
    await until("all arrive", () => b.messages.length === 15);
    await until("the second dial is given up", () => link.abandonDial === undefined);
    assert.ok(link.channels.control === channels.control && link.channels.bulk === channels.bulk);
    assert.equal(a.downs + b.downs, 0);
  });

  test("a dead connection is replaced after five seconds, and the other stands in", async (t) => {
    const { a, b, valves, link, beats } = await pair(t);
    const dead = link.channels.control;
    valves[1].forget();
    await beats(7, () => b.transport.peers.get(0).beat());
    a.transport.send(1, ask(1));
    await until("it arrives", () => b.messages.length === 1);
    await until("it is replaced", () => link.channels.control !== dead);
    assert.equal(a.downs + b.downs, 0);
  });

  test("a client stays with a replica that stalls, and leaves a connection that is dead", async (t) => {
    const net = await network(t, 1);
    await net.start(0);
    const valves = await Promise.all([0, 1].map(() => startValve(t, net.replicas[0].port)));
    const [patient, cut] = await Promise.all(
      valves.map(({ port }) => net.dial(0, { replica: { ...net.replicas[0], port } })),
    );
    valves[0].shut = true;
    valves[1].forget();
    await until("the dead one is left", () => cut.error, 15_000);
    await until("the other has dialled again", () => valves[0].ways.length === 4);
    valves[0].open();
    await until("that dial is given up", () => valves[0].ways[2].to.destroyed);
    assert.deepEqual([cut.error.code, patient.error], ["silent", undefined]);
  });
});
