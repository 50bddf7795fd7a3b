import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { connect } from "node:net";
import { test } from "node:test";
import { loadClientKey, makeClientKey } from "../../dist/files/client-key.js";
import { Verdict } from "../../dist/formats/generated/handshake.js";
import { KvClient } from "../../dist/index.js";
import { startCluster } from "../support/cluster.js";
import { PATIENT, startLoad } from "../support/load.js";
import { closed, until } from "../support/net.js";
import { openRaw } from "./raw.js";

test("access is decided by the log, on every connection", async (t) => {
  const cluster = await startCluster(t);
  const admin = await cluster.connect(PATIENT);
  async function admit(role) {
    const key = makeClientKey();
    const hex = Buffer.from(key.publicKey).toString("hex");
    await admin.access.add({ key: hex, name: role, role });
    await cluster.converged();
    return { key, hex, kv: new KvClient(await cluster.connect({ ...PATIENT, key })) };
  }

  await t.test(
    "a revoked key is refused on the connection it has, which is then closed",
    async () => {
      const { key, hex, kv } = await admit("writer");
      assert.equal((await kv.incr("n")).value, 1n);
      const { socket, received } = await openRaw(cluster, 1, key.seed);
      await admin.access.revoke(hex);
      await assert.rejects(kv.incr("n"), { code: "unauthorized" });
      await closed(socket);
      assert.match(Buffer.concat(received).toString("latin1"), /has been revoked/);
      assert.equal((await openRaw(cluster, 1, key.seed)).verdict, Verdict.VERDICT_UNAUTHORIZED);
    },
  );

  await t.test("a reader cannot write", async () => {
    const { kv } = await admit("reader");
    await assert.rejects(kv.incr("n"), { code: "forbidden" });
    assert.equal(new TextDecoder().decode((await kv.get("n")).value), "1");
  });

  await t.test("neither a stranger nor an admin joins as a peer", async () => {
    for (const seed of [randomBytes(32), loadClientKey(cluster.clientKeyFile).seed]) {
      assert.equal((await openRaw(cluster, 0, seed, 1)).verdict, Verdict.VERDICT_WRONG_KEY);
    }
  });

  await t.test("a stranger's connections keep out neither peers, clients nor probes", async (t) => {
    const [crowded, peer, other] = cluster.replicas;
    const { host, port } = crowded.address;
    const open = (count, to) =>
      Array.from({ length: count }, () =>
        connect(to, host)
          .on("error", () => {})
          .resume(),
      );
    const sockets = [...open(700, port), ...open(150, port + 1)];
    t.after(() => sockets.forEach((socket) => socket.destroy()));
    await until("the excess is evicted", () => sockets.filter((s) => s.closed).length >= 274);
    assert.ok((await crowded.metrics()).get("destiny_handshakes") <= 512);

    await Promise.all([other.kill(), peer.restart()]);
    const load = await startLoad(cluster);
    await load.progress();
    await load.finish();
    const lines = crowded.logs.filter(({ code }) => code === "busy");
    assert.ok(lines.length >= 1 && lines.length < 10, "evictions are logged, but not one by one");
  });
});
