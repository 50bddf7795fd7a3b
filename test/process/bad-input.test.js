import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { createClientKey, loadClientKey } from "../../dist/files/client-key.js";
import { encode } from "../../dist/formats/codec.js";
import { NoticeCode, Request } from "../../dist/formats/generated/client.js";
import { KvClient } from "../../dist/index.js";
import { createCluster, destiny, editJson, startCluster } from "../support/cluster.js";
import { PATIENT, startLoad } from "../support/load.js";
import { closed, until } from "../support/net.js";
import { frame, openRaw } from "./raw.js";

test("a replica that cannot start says why and what to do", async (t) => {
  const cluster = await createCluster(t);
  const [replica, other] = cluster.replicas;
  const { host, port } = replica.address;
  for (const [taken, field] of [
    [port, "listen"],
    [port + 1, "statusListen"],
  ]) {
    const squatter = createServer().listen(taken, host);
    await once(squatter, "listening");
    const message = new RegExp(`exited 1: .*:${taken}: the port is in use.*"${field}"`);
    await assert.rejects(replica.start(), message).finally(() => squatter.close());
  }

  await replica.start();
  assert.match((await destiny("replica", "--dir", replica.dir)).stderr, /data is locked/);

  fs.copyFileSync(join(replica.dir, "replica.key"), join(other.dir, "replica.key"));
  await assert.rejects(other.start(), /replica\.key belongs to replica 0/);
  editJson(cluster.clusterFile, (json) => (json.rules.probationSlots += 1));
  await assert.rejects(cluster.replicas[2].start(), /has changed.*probationSlots/);
  fs.writeFileSync(cluster.clusterFile, '{ "format": ');
  await assert.rejects(other.start(), /cluster\.json/);
});

test("bad input is named, and the cluster serves on", async (t) => {
  const cluster = await startCluster(t);
  const load = await startLoad(cluster);
  const admin = loadClientKey(cluster.clientKeyFile);
  const [replica] = cluster.replicas;

  for (const [name, bytes, detail] of [
    ["a malformed frame", frame(Buffer.of(0x0a, 0x7f)), /malformed/],
    ["an oversized frame", Buffer.of(0x7f, 0, 0, 0), /2130706432 bytes exceeds the limit/],
  ]) {
    await t.test(name, async () => {
      const { socket, received } = await openRaw(cluster, 0, admin.seed);
      socket.write(bytes);
      await closed(socket);
      assert.match(Buffer.concat(received).toString("latin1"), detail);
      await replica.logged("client dropped", (line) => detail.test(line.detail));
    });
  }

  await t.test("a bad signature", async () => {
    const body = encode(Request, {
      key: admin.publicKey,
      nonce: Buffer.alloc(16),
      ...{ openedAt: 0, coordinator: 0, first: 0, acknowledged: 0, target: 0, commands: [] },
    });
    const value = { request: { body, signature: Buffer.alloc(64) }, urgent: false };
    const answer = await new Promise((onMessage, onClose) => {
      const onOpen = () => link.send({ body: { $case: "submit", value } });
      const link = cluster.dial(0, { onOpen, onMessage, onClose });
      t.after(() => link.close());
    });
    assert.equal(answer.body.value.code, NoticeCode.NOTICE_CODE_INVALID);
    assert.match(answer.body.value.detail, /signature/);
  });

  await t.test("an unknown key", async () => {
    const key = join(cluster.dir, "stranger.key");
    createClientKey(key);
    const { code, stderr } = await cluster.cli("put", "k", "v", "--key", key);
    assert.equal(code, 1);
    assert.match(stderr, /unknown/);
    await until("it is logged", () =>
      cluster.replicas.some(({ logs }) => logs.some((line) => line.code === "unauthorized")),
    );
  });

  await t.test("another cluster's file", async () => {
    const foreign = await createCluster(t, { protocol: "hybster" });
    editJson(foreign.clusterFile, ({ replicas }) => {
      for (const { id, address } of cluster.replicas) {
        replicas[id].address = `${address.host}:${address.port}`;
      }
    });
    const { code, stderr } = await foreign.cli("get", "k");
    assert.equal(code, 1);
    assert.match(stderr, /another cluster's/);
    await until("it is logged", () =>
      cluster.replicas.some(({ logs }) => logs.some(({ detail }) => /is hybster/.test(detail))),
    );
  });

  await t.test("a value past its limit", async () => {
    const kv = new KvClient(await cluster.connect(PATIENT));
    await assert.rejects(kv.put("k", Buffer.alloc(2 ** 20 + 1)), { code: "limit" });
    assert.equal((await kv.get("k")).value, undefined);
  });

  await load.progress();
  await load.finish();
  assert.ok(cluster.replicas.every(({ running }) => running));
});
