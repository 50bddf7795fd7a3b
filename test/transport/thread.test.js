// What only a network thread can get wrong. The other files run their tests both ways.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { describe } from "node:test";
import { Worker } from "node:worker_threads";
import { ClientMessage } from "../../dist/formats/generated/client.js";
import { Verdict } from "../../dist/formats/generated/handshake.js";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { flushChannels } from "../../dist/net/channel.js";
import { CLIENT_LIMITS } from "../../dist/net/clients.js";
import { encodeFrame } from "../../dist/net/frames.js";
import { greetingFrame, helloOf } from "../../dist/net/handshake.js";
import { tlsOptions } from "../../dist/net/tls.js";
import { FRAME_LIMITS } from "../../dist/net/unfinished-frames.js";
import { closed, until } from "../support/net.js";
import { ask, bulk, network, threadTest } from "./network.js";

const submit = (body) => ({
  body: {
    $case: "submit",
    value: { request: { body, signature: Buffer.alloc(64) }, urgent: false },
  },
});
const replyOf = (bytes) => ({
  body: {
    $case: "reply",
    value: { request: Buffer.alloc(32), outcome: 0, results: [Buffer.alloc(bytes)], failed: [] },
  },
});

/** Gives a figure once it is above zero, and three pulses in a row have brought the same. */
async function settled(node, read) {
  const seen = [];
  await until("the figure settles", () => {
    const { figures } = node.transport.links;
    if (figures !== seen.at(-1)) seen.push(figures);
    const last = seen.slice(-3).map(read);
    return last.length === 3 && last[0] > 0 && new Set(last).size === 1;
  });
  return read(seen.at(-1));
}

describe("a network thread", { concurrency: 3 }, () => {
  threadTest(
    "reads a flooder only a window ahead of the main thread, and loses nothing",
    async (t) => {
      const net = await network(t, 2);
      const [a, b] = [await net.start(0), await net.start(1, { openLinks: undefined })];
      await Promise.all([a.linked(1), b.linked(0)]);
      const socket = await net.admitted(0);
      a.transport.hold(true);
      for (let i = 0; i < 200; i++) b.transport.send(0, bulk(100 * KIB));
      socket.write(
        Buffer.concat(Array(2000).fill(encodeFrame(ClientMessage, submit(Buffer.alloc(4 * KIB))))),
      );
      assert.ok((await settled(a, ({ peers }) => peers.get(1).receivedBytes >> 16)) < 32);
      assert.ok((await settled(a, ({ clients }) => clients.receivedBytes)) < 512 * KIB);
      assert.deepEqual([a.messages, a.requests], [[], []]);

      // The flooder's vote comes by its other connection, and passes most of its own payloads.
      b.transport.send(0, ask(1));
      a.transport.hold(false);
      await until("all arrive", () => a.messages.length === 201 && a.requests.length === 2000);
      assert.ok(a.messages.findIndex(({ $case }) => $case === "execAsk") < 100);
    },
  );

  threadTest("keeps a large request's room until the main thread has taken it", async (t) => {
    const net = await network(t, 1);
    const frames = { ...FRAME_LIMITS, bytesPerKey: 3 * MIB + KIB };
    const node = await net.start(0, { limits: { frames } });
    const socket = await net.admitted(0);
    node.transport.hold(true);
    for (let i = 0; i < 7; i++) socket.write(encodeFrame(ClientMessage, submit(Buffer.alloc(MIB))));
    assert.ok((await settled(node, ({ clients }) => clients.receivedBytes)) < 4 * MIB);
    node.transport.hold(false);
    await until("all arrive", () => node.requests.length === 7);
    await until("the room is free", () => node.transport.clients.unfinished.bytes === 0);
  });

  threadTest(
    "closes a client that reads no replies, with little piled up between the threads",
    async (t) => {
      const net = await network(t, 1);
      const node = await net.start(0);
      await net.admitted(0);
      await until("the main thread knows of it", () => node.transport.links.connections.has(1));
      for (let i = 0; i < 100; i++) {
        node.transport.reply(1, replyOf(MIB));
        assert.ok(node.transport.links.orders.overflowBytes <= 32 * MIB);
      }
      await until("it is closed", () => node.departures.length === 1);
      assert.deepEqual([node.departures[0].code, node.failures], ["backlog", []]);
    },
  );

  threadTest(
    "hands over more small frames in one turn than its ring holds, in order",
    async (t) => {
      const net = await network(t, 3);
      const nodes = [await net.start(0)];
      for (const id of [1, 2]) nodes.push(await net.start(id, { openLinks: undefined }));
      await Promise.all([nodes[0].linked(1), nodes[0].linked(2)]);
      // They lie on both sides of the length at which a frame is moved. Each is sent twice.
      const lengths = Array.from({ length: 500 }, (_, i) => 16 * KIB - 400 + i);
      for (const message of lengths.map(bulk)) {
        nodes[0].transport.broadcast(message);
        nodes[0].transport.send(2, message);
      }
      await until("all arrive", () => nodes[1].messages.length + nodes[2].messages.length === 1500);
      const bodies = nodes.map(({ messages }) => messages.map(({ value }) => value.body));
      assert.deepEqual(
        bodies[1].map(({ length }) => length),
        lengths,
      );
      assert.deepEqual(
        bodies[2].map(({ length }) => length),
        lengths.flatMap((one) => [one, one]),
      );
      assert.ok(bodies[1].every((body) => Buffer.alloc(body.length, 7).equals(body)));
    },
  );

  threadTest("hashes requests and the proposals of every protocol", async (t) => {
    const net = await network(t, 2);
    const [a, b] = [await net.start(0), await net.start(1, { openLinks: undefined })];
    await Promise.all([a.linked(1), b.linked(0)]);
    const hash = a.transport.decoder.sparing(() => assert.fail("the main thread hashed it"));
    const check = (bytes) =>
      assert.deepEqual(Buffer.from(hash(bytes)), createHash("sha256").update(bytes).digest());

    const wrap = ($case, value) => ({ body: { $case, value } });
    const proposals = [2 * KIB, 100 * KIB].flatMap((bytes) => {
      const value = { payload: Buffer.alloc(bytes, `${bytes}`) };
      const shared = wrap("shared", wrap("prePrepare", value));
      return [wrap("hybster", wrap("prepare", value)), wrap("pbft", shared), wrap("sbft", shared)];
    });
    for (const { body } of proposals) b.transport.send(0, wrap("instance", { instance: 0, body }));
    await until("all arrive", () => a.messages.length === proposals.length);
    for (let { value } of a.messages) {
      while (value.body) value = value.body.value;
      check(value.payload);
    }

    const client = await net.dial(0);
    for (const bytes of [1, 600, 100 * KIB]) {
      const arrived = new Promise(
        (resolve) => (a.onMessage = (_, { body }) => resolve(body.value)),
      );
      client.link.send(submit(Buffer.alloc(bytes, `${bytes}`)));
      check((await arrived).request.body);
    }
  });

  threadTest("keeps malformed frames from the main thread, and closes their senders", async (t) => {
    const net = await network(t, 2);
    const node = await net.start(0);
    const malformed = Buffer.of(0, 0, 0, 2, 10, 99);
    const client = await net.admitted(0);
    client.on("data", () => {}).write(malformed);
    const peer = await net.raw(0, tlsOptions(net.identities[1].seed));
    const greeting = greetingFrame(helloOf(net.terms, 1), Verdict.VERDICT_ACCEPTED);
    peer.resume().write(Buffer.concat([greeting, malformed]));
    await Promise.all([closed(client), closed(peer)]);
    await until("both are reported", () => node.downs === 1 && node.departures.length === 1);
    assert.equal(node.departures[0].code, "malformed");
    assert.ok(node.troubles.some(({ code }) => code === "malformed"));
    assert.deepEqual([node.messages, node.requests], [[], []]);
  });

  threadTest("follows the limit on connections as the main thread changes it", async (t) => {
    const net = await network(t, 1);
    const limits = { clients: { ...CLIENT_LIMITS } };
    const node = await net.start(0, { limits });
    assert.ok((await net.dial(0)).welcome);
    limits.clients.connections = 1;
    await settled(node, ({ clients }) => clients.connections);
    assert.equal((await net.dial(0)).error.code, "busy");
  });

  threadTest("reports its own death, and a port that is taken", async (t) => {
    const net = await network(t, 1);
    const node = await net.start(0);
    await assert.rejects(net.start(0), { code: "EADDRINUSE" });
    await node.transport.links.worker.terminate();
    assert.deepEqual(
      node.failures.map(({ message }) => message),
      ["The network thread has ended"],
    );
  });

  threadTest("sends what was flushed before it closes", async (t) => {
    const net = await network(t, 2);
    const [a, b] = [await net.start(0), await net.start(1, { openLinks: undefined })];
    await Promise.all([a.linked(1), b.linked(0)]);
    a.transport.send(1, ask(1));
    flushChannels();
    a.transport.send(1, ask(2));
    await a.transport.close();
    await until("it is down", () => b.downs === 1);
    assert.deepEqual(
      b.messages.map(({ value }) => value.height),
      [1],
    );
    assert.deepEqual(a.failures, []);
  });
});

threadTest("closing a network thread frees its port and its descriptors", async (t) => {
  const net = await network(t, 1);
  const open = () => readdirSync("/dev/fd").length;
  const cycle = async () => {
    const node = await net.start(0);
    const client = await net.dial(0);
    await node.transport.close();
    await until("the client is parted from", () => client.error);
  };
  await cycle();
  const before = open();
  await cycle();
  await until("no more are open", () => open() <= before, 5000);
});

/** Listens as a client, and notes each time that anything comes. */
const LISTENER = `
  const { workerData: { options, greeting, arrivals }, parentPort } = require("node:worker_threads");
  const socket = require("node:tls").connect({ ...options, rejectUnauthorized: false });
  socket.on("error", () => {}).on("data", () => Atomics.add(arrivals, 0, 1));
  socket.once("data", () => parentPort.postMessage("in")).write(greeting);`;

threadTest(
  "a network thread falls silent while the main thread hangs, and then goes on",
  async (t) => {
    const net = await network(t, 1);
    const node = await net.start(0);
    const arrivals = new Int32Array(new SharedArrayBuffer(8));
    const { host, port } = net.replicas[0];
    const options = { host, port, ...tlsOptions(net.user.seed) };
    const greeting = greetingFrame(helloOf(net.terms), Verdict.VERDICT_ACCEPTED);
    const listener = new Worker(LISTENER, {
      eval: true,
      workerData: { options, greeting, arrivals },
    });
    t.after(() => listener.terminate());
    await once(listener, "message");
    const hang = (ms) => (Atomics.wait(arrivals, 1, 0, ms), Atomics.load(arrivals, 0));
    const heard = hang(3500);
    assert.equal(hang(1500), heard);
    await until("heartbeats come again", () => Atomics.load(arrivals, 0) > heard);
    assert.deepEqual([node.departures, node.failures], [[], []]);
  },
);
