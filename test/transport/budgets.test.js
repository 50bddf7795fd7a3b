import assert from "node:assert/strict";
import { test } from "node:test";
import { ClientMessage } from "../../dist/formats/generated/client.js";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { createCredentials } from "../../dist/net/client-link.js";
import { CLIENT_LIMITS } from "../../dist/net/clients.js";
import { encodeFrame } from "../../dist/net/frames.js";
import { FRAME_LIMITS } from "../../dist/net/unfinished-frames.js";
import { until } from "../support/net.js";
import { bothWays, network } from "./network.js";
import "../support/faults.js";

const frameOf = (bytes) =>
  encodeFrame(ClientMessage, {
    body: { $case: "assign", value: { body: Buffer.alloc(bytes), signature: Buffer.alloc(64) } },
  });
const replyOf = (bytes) => ({
  body: {
    $case: "reply",
    value: { request: Buffer.alloc(32), outcome: 0, results: [Buffer.alloc(bytes)], failed: [] },
  },
});
const LARGE = frameOf(2 * MIB);
const SMALL = frameOf(10);
const roomFor = (frames) => frames * LARGE.length;

/** One replica whose beats the test gives by hand. */
async function replica(t, limits) {
  const net = await network(t, 1);
  const node = await net.start(0, { limits });
  clearInterval(node.transport.links.beats);
  const { clients } = node.transport;
  const receivedBytes = () => node.transport.clients.receivedBytes;

  /** Resolves once the replica has the bytes. */
  async function send(socket, bytes) {
    const total = receivedBytes() + bytes.length;
    socket.write(bytes);
    await until("the bytes arrive", () => receivedBytes() >= total);
  }
  async function begin(user) {
    const socket = await net.admitted(0, user);
    await send(socket, LARGE.subarray(0, 100));
    return socket;
  }
  return { net, node, clients, send, begin };
}

bothWays(
  "a key that has every connection gives them up to another, down to an equal part",
  async (t) => {
    const { net, node } = await replica(t, { clients: { ...CLIENT_LIMITS, connections: 4 } });
    const first = [];
    for (let i = 0; i < 5; i++) first.push(await net.dial(0));
    assert.equal(first.pop().error.code, "busy");
    const credentials = createCredentials(net.otherUsers[0].seed);
    const second = [];
    for (let i = 0; i < 3; i++) second.push(await net.dial(0, { credentials }));
    assert.deepEqual(
      second.map(({ error }) => error?.code),
      [undefined, undefined, "busy"],
    );
    await until("the newest two are closed", () => first[2].error && first[3].error);
    assert.ok(!first[0].error && !first[1].error);
    await until("four are left", () => node.transport.clients.connections === 4);
  },
);

test("a connection that is being parted from keeps its place until its socket closes", async (t) => {
  const { net, node } = await replica(t, { clients: { ...CLIENT_LIMITS, connections: 1 } });
  const socket = await net.admitted(0);
  socket.write(Buffer.of(255, 255, 255, 255));
  await new Promise((resolve) => (node.departures.push = resolve));
  assert.equal(node.transport.clients.objection(net.user.key)?.code, "busy");
  socket.destroy();
  await until("the place is free", () => !node.transport.clients.objection(net.user.key));
});

test("one key's unfinished frames stop at its budget, and keep no other key waiting", async (t) => {
  const { net, node, clients, send, begin } = await replica(t);
  const before = process.memoryUsage().arrayBuffers;
  const sockets = [];
  for (let i = 0; i < 40; i++) sockets.push(await begin());
  assert.ok(clients.unfinished.bytes <= FRAME_LIMITS.bytesPerKey);
  assert.ok(process.memoryUsage().arrayBuffers - before < FRAME_LIMITS.bytesPerKey + 8 * MIB);

  await send(await net.admitted(0, net.otherUsers[0]), LARGE);
  await send(await net.admitted(0), SMALL);
  await until(
    "another key's large frame and its own small one pass",
    () => node.requests.length === 2,
  );
  for (const socket of sockets) socket.write(LARGE.subarray(100));
  await until("those that waited pass too", () => node.requests.length === 42);
  assert.deepEqual([clients.unfinished.bytes, node.departures], [0, []]);
});

test("the largest request gets through at 0.5 Mbit/s, while a stalled one loses its room", async (t) => {
  const frames = { ...FRAME_LIMITS, bytesPerKey: roomFor(2) };
  const { node, clients, send, begin } = await replica(t, { frames });
  const thin = await begin();
  const idle = [await begin(), await begin(), await begin(), await begin(), await begin()];
  const BYTES_PER_BEAT = 60_000;
  for (let at = 100; at < LARGE.length; at += BYTES_PER_BEAT) {
    clients.beat();
    await send(thin, LARGE.subarray(at, at + BYTES_PER_BEAT));
  }
  await until("it has passed", () => node.requests.length === 1);
  assert.ok(node.departures.length >= 2 && node.departures.length < idle.length);
  for (const { message } of node.departures) assert.match(message, /left a frame unfinished/);
});

test("keys that drip into all the room keep another out for a minute at most", async (t) => {
  const frames = { bytesPerKey: roomFor(2), bytesShared: roomFor(1), bytesTotal: roomFor(2) };
  const { net, node, clients, send, begin } = await replica(t, { frames });
  const drippers = [await begin(net.otherUsers[0]), await begin(net.otherUsers[1])];
  const honest = await begin();
  assert.ok(clients.unfinished.bytes <= frames.bytesTotal);
  for (let beat = 0; beat < 60; beat++) {
    assert.deepEqual(node.departures, []);
    drippers[0].write(Buffer.alloc(2 * KIB));
    await send(drippers[1], Buffer.alloc(2 * KIB));
    clients.beat();
  }
  honest.write(LARGE.subarray(100));
  await until("it has passed", () => node.requests.length === 1);
});

bothWays(
  "a client that is behind with its replies is not read until it has taken them",
  async (t) => {
    const { net, node, send } = await replica(t);
    const [slow, other] = [await net.admitted(0), await net.admitted(0)];
    for (let i = 0; i < 15; i++) node.transport.reply(1, replyOf(MIB));
    await until("the replies wait", () => node.transport.clients.queuedBytes > 0);
    await send(slow, SMALL);
    await send(other, SMALL);
    await until("the other is served", () => node.requests.length > 0);
    assert.deepEqual(node.requests, [2]);
    slow.on("data", () => {});
    await until(
      "it is served too",
      () => node.requests.length === 2 && node.transport.clients.queuedBytes === 0,
    );
    assert.deepEqual(node.departures, []);
  },
);

test("when replies fill their room, the key with the most pays, however it spreads them", async (t) => {
  const { net, node, clients } = await replica(t, {
    clients: { ...CLIENT_LIMITS, backlogBytesTotal: 500 * KIB },
  });
  await net.admitted(0, net.otherUsers[0]);
  for (let i = 0; i < 10; i++) await net.admitted(0);
  const { events } = clients;
  const closed = t.mock.method(events, "onClientClosed");
  node.transport.reply(1, replyOf(150 * KIB));
  for (let id = 2; id <= 11; id++) node.transport.reply(id, replyOf(60 * KIB));
  assert.ok(clients.queuedBytes <= 500 * KIB);
  await until("half are closed", () => closed.mock.callCount() === 5);
  assert.ok(closed.mock.calls.every((call) => call.arguments[0] !== 1));
});
