// What measuring distances does on real sockets.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { after, before, test } from "node:test";
import { KvClient } from "destiny-bft";
import { takeTurn } from "../../dist/client/handshakes.js";
import { sharedScout } from "../../dist/client/probes.js";
import { loadClientKey } from "../../dist/files/client-key.js";
import { loadCluster } from "../../dist/files/json.js";
import { createCredentials } from "../../dist/net/client-link.js";
import { ShapedLinks } from "../slow-hosts/links.js";
import { execute, ROOT, succeeds } from "../support/cli.js";
import { startCluster } from "../support/cluster.js";
import { LOOPBACK, until } from "../support/net.js";

let cluster;
before(async () => (cluster = await startCluster()));
after(() => cluster.close());

/** The cluster file, with other ports for some replicas. */
function fileWith(ports) {
  const file = JSON.parse(readFileSync(cluster.clusterFile, "utf8"));
  for (const [id, port] of Object.entries(ports)) file.replicas[id].address = `${LOOPBACK}:${port}`;
  return file;
}

async function relay(t, id, roundTripMs) {
  const links = new ShapedLinks({ roundTripMs });
  t.after(() => links.close());
  return links.relay("client", id, cluster.replicas[id].address.port);
}

/** A port that takes connections and says nothing. */
async function silence(t) {
  const sockets = [];
  const server = createServer((socket) => sockets.push(socket.on("error", () => {})));
  await once(server.listen(0, LOOPBACK), "listening");
  t.after(() => (server.close(), sockets.forEach((socket) => socket.destroy())));
  return server.address().port;
}

const warnings = () =>
  cluster.replicas.flatMap(({ logs }) => logs.filter(({ msg }) => /refused|dropped/.test(msg)));

function scoutFor(t, file) {
  const shared = sharedScout(loadCluster(file));
  const credentials = createCredentials(loadClientKey(cluster.clientKeyFile).seed);
  t.after(shared.join(credentials));
  shared.scout.refresh();
  return shared.scout;
}

test("a probe takes a whole round trip, and no replica logs it", async (t) => {
  const scout = scoutFor(t, fileWith({ 1: await relay(t, 1, 100) }));
  const { distances } = scout;
  const isSure = (id) => (scout.refresh(), distances.isSure(id));
  await until("all are measured", () => [0, 1, 2].every(isSure));
  assert.ok(distances.ms(1) >= 99, `${distances.ms(1)} ms`);
  assert.deepEqual(warnings(), []);
});

test("whoever answers in a replica's place without its key has no distance", async (t) => {
  const ports = { 0: await relay(t, 1, 0) };
  const { distances } = scoutFor(t, fileWith(ports));
  await until("it is given up", () => distances.isDown(0));
  assert.equal(distances.ms(0), Infinity);
});

test("clients that start at a silent replica are served, and share what they have learnt", async (t) => {
  const file = fileWith({ 0: await silence(t) });
  const clients = await Promise.all([0, 1, 2].map(() => cluster.connect({ cluster: file })));
  await Promise.all(clients.map((client) => new KvClient(client).put("k", "v")));
  assert.ok(sharedScout(loadCluster(file)).scout.distances.nearest().length > 0);
  await Promise.all(clients.map((client) => client.close()));
});

test("probes under way do not keep a process alive", async (t) => {
  const ports = { 0: await silence(t), 1: await silence(t), 2: await silence(t) };
  const program = `
    import { sharedScout } from "./dist/client/probes.js";
    import { loadCluster } from "./dist/files/json.js";
    import { createCredentials } from "./dist/net/client-link.js";
    const shared = sharedScout(loadCluster(JSON.parse(process.argv[1])));
    shared.join(createCredentials(new Uint8Array(32)));
    shared.scout.refresh();
    setTimeout(() => {}, 100);
    process.on("exit", () => console.log([0, 1, 2].some((id) => shared.scout.distances.isDown(id))));`;
  const node = [process.execPath, "--input-type=module", "--eval", program];
  const running = execute([...node, JSON.stringify(fileWith(ports))], { cwd: ROOT });
  assert.equal(await succeeds(running), "false\n");
});

test("handshakes with one address take turns, and one that gives up makes room", () => {
  const begun = [];
  const ends = Array.from({ length: 131 }, (_, i) => takeTurn("busy", () => begun.push(i)));
  takeTurn("other", () => begun.push("other"))();
  assert.deepEqual(begun.slice(127), [127, "other"]);
  ends[128]();
  ends[0]();
  ends[0]();
  assert.deepEqual(begun.slice(129), [129]);
  for (const end of ends) end();
  takeTurn("busy", () => begun.push("again"))();
  assert.deepEqual(begun.slice(130), [130, "again"]);
});
