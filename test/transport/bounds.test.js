import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import { connect } from "node:net";
import { test } from "node:test";
import { NoticeCode } from "../../dist/formats/generated/client.js";
import { MIB } from "../../dist/formats/limits.js";
import { PendingHandshakes, originOf } from "../../dist/net/pending-handshakes.js";
import { tlsOptions } from "../../dist/net/tls.js";
import { closed, LOOPBACK, until } from "../support/net.js";
import { bothWays, identity, network } from "./network.js";

const CLIENTS = {
  connections: 8,
  connectionsPerKey: 3,
  backlogBytes: 8 * MIB,
  backlogBytesTotal: 12 * MIB,
};
const BIG_REPLY = {
  body: {
    $case: "reply",
    value: { request: Buffer.alloc(32), outcome: 0, results: [Buffer.alloc(MIB)], failed: [] },
  },
};

bothWays(
  "idle strangers fill the pending handshakes only to their limit, and keep nobody out",
  async (t) => {
    const net = await network(t, 2);
    const handshakes = { total: 16, perAddress: 8, stayMs: 60_000 };
    const a = await net.start(0, { limits: { handshakes } });
    const sockets = Array.from({ length: 100 }, () => connect(net.replicas[0].port, LOOPBACK));
    for (const socket of sockets) socket.on("error", () => {}).resume();
    await until("most are evicted", () => sockets.filter((s) => s.closed).length === 92);
    await until("the rest are counted", () => a.transport.handshakes === 8);
    await net.start(1);
    await a.linked(1);
    assert.ok((await net.dial(0)).welcome);
  },
);

test("a stranger that trickles heartbeats is closed when its time is up", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0, {
    limits: { handshakes: { total: 4, perAddress: 4, stayMs: 1500 } },
  });
  const socket = await net.raw(0, tlsOptions(identity().seed));
  const timer = setInterval(() => socket.write(Buffer.alloc(4)), 20);
  await closed(socket.resume());
  clearInterval(timer);
  assert.match(node.refusals[0].message, /did not finish its handshake/);
  assert.equal(node.transport.handshakes, 0);
});

test("a full table of handshakes evicts from the address that holds the most, else the oldest", (t) => {
  const handshakes = new PendingHandshakes({ total: 3, perAddress: 3, stayMs: 60_000 }, () => {});
  t.after(() => handshakes.close());
  const evicted = [];
  for (const [name, host] of ["a1", "b2", "c2", "d3", "e4"]) {
    const destroy = () => evicted.push(name);
    handshakes.enter(
      Object.assign(new EventEmitter(), { remoteAddress: `127.0.0.${host}`, destroy }),
    );
  }
  assert.deepEqual(evicted, ["b", "a"]);
});

test("an IPv6 /64 counts as one address", () => {
  assert.equal(originOf("2001:db8::1"), originOf("2001:db8::5:6:7:8"));
  assert.notEqual(originOf("2001:db8::1"), originOf("2001:db8::4:5:6:7:8"));
  assert.equal(originOf("::ffff:127.0.0.9"), "127.0.0.9");
});

bothWays("one key's connections are limited, and a closed one frees its place", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0, { limits: { clients: CLIENTS } });
  const [first] = await Promise.all([net.dial(0), net.dial(0), net.dial(0)]);
  const { error } = await net.dial(0);
  assert.deepEqual([error.code, error.refused], ["busy", false]);
  first.link.close();
  await until("it has gone", () => node.departures.length === 1);
  assert.ok((await net.dial(0)).welcome);
});

test("clients that do not read are closed, at their own limit or at the shared one", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0, { limits: { clients: CLIENTS } });
  for (let i = 1; i <= 3; i++) await net.admitted(0);
  for (const [connection, replies] of [
    [1, 9],
    [2, 7],
    [3, 6],
  ]) {
    for (let i = 0; i < replies; i++) node.transport.reply(connection, BIG_REPLY);
  }
  await until("two are closed", () => node.departures.length === 2);
  assert.deepEqual(
    node.departures.map(({ code }) => code),
    ["backlog", "backlog"],
  );
  assert.equal(node.transport.clients.connections, 1);
});

bothWays("an oversized request and a revoked key are told why before the close", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0);
  const greedy = await net.dial(0);
  const value = { body: Buffer.alloc(3 * MIB), signature: Buffer.alloc(64) };
  greedy.link.send({ body: { $case: "assign", value } });
  await until("it is closed", () => greedy.error);
  assert.match(greedy.messages[0].value.detail, /exceeds the limit of \d+/);

  const revoked = await net.dial(0);
  node.revoked = true;
  await until("it is closed", () => revoked.error);
  assert.equal(revoked.messages[0].value.code, NoticeCode.NOTICE_CODE_UNAUTHORIZED);
});
