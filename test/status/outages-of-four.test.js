// Ways in which a cluster of four under `dqpbft` stops.
import assert from "node:assert/strict";
import { cpSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { bundle } from "../../dist/cli/pack/bundle.js";
import { framePack } from "../../dist/cli/pack/frame.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { scratch, succeeds } from "../support/cli.js";
import { destiny } from "../support/cluster.js";
import { needs } from "../support/tools.js";
import { APP, createStage } from "./stage.js";

const ALL = [0, 1, 2, 3];
const NEWER = { env: { APP_VERSION: "2" } };
const REFUSED = ["DestinyCannotCommit", ...ALL.map((id) => `DestinyReplicaRefused ${id}`)];

/** One version of the application, as it is packed with this release of some library. */
async function pack(library) {
  const dir = scratch();
  const [entry, file] = ["entry.mjs", "agenda.pack.mjs"].map((name) => join(dir, name));
  const source = `import app from ${JSON.stringify(APP)}; export default { ...app, library: ${library} };`;
  writeFileSync(entry, source);
  writeFileSync(file, framePack(await bundle(entry, entry)));
  return file;
}

test("status, pages, probes, metrics and alerts agree", needs("promtool"), async (t) => {
  const stage = await createStage(t, "dqpbft", await pack(4.1));
  const { cluster } = stage;
  await stage.each(ALL, ({ dir }) => cpSync(dir, `${dir}.new`, { recursive: true }));
  /** Until the first block has run, a replica may as well be new. */
  async function renew(ids, sourceOf = ({ dir }) => `${dir}.new`) {
    await stage.each(ids, async (replica) => {
      await replica.stop();
      rmSync(replica.dir, { recursive: true });
      cpSync(sourceOf(replica), replica.dir, { recursive: true });
    });
  }
  await stage.start([0, 1]);

  await t.test("on two replicas with a newer application", async () => {
    await stage.start([2, 3], NEWER);
    const problems = { "application-differs": ALL };
    const { text, views } = await stage.shows({ canCommit: false, problems, alerts: REFUSED });
    assert.match(text, /0 of 4 replicas vote/);
    assert.match(text, /0 and 1, it is agenda version 1 .*2 and 3, it is agenda version 2/);
    assert.match(views[0].readyz.text, /2 and 3, its application is agenda version 2 and ours is/);
  });

  await t.test("on two replicas with another pack of one version", async () => {
    await renew([2, 3]);
    await stage.start([2, 3], { app: await pack(4.6) });
    const problems = { "application-differs": ALL };
    const { text, status } = await stage.shows({ canCommit: false, problems, alerts: REFUSED });
    const [ours, theirs] = [0, 2].map((id) => status.replicas[id].app.pack.slice(0, 16));
    assert.match(text, new RegExp(`0 and 1, .* in pack ${ours}; .*2 and 3, .* in pack ${theirs}`));
  });

  await t.test("on two replicas with another cluster file", async () => {
    const basePort = cluster.replicas[0].address.port;
    const other = await initCluster({ dir: scratch(), protocol: "dqpbft", basePort });
    await renew([2, 3], ({ id }) => other.replicaDirs[id]);
    await stage.each([2, 3], ({ dir }) => cpSync(other.clusterFile, join(dir, "cluster.json")));
    await stage.start([2, 3]);
    const problems = { "cluster-file-differs": ALL };
    const { text } = await stage.shows({ canCommit: false, problems, alerts: REFUSED });
    assert.match(text, /at replica 2, its key is/);
    await renew([2, 3]);
    await stage.start([2, 3]);
  });

  const client = await cluster.connect({ timeoutMs: 120_000 });
  const serves = async () => (await client.submit("write"), stage.healthy());

  await t.test("on votes that are lost while heartbeats pass", async () => {
    await serves();
    await stage.inject(ALL, "votes");
    const writing = client.submit("write");
    await stage.shows({
      canCommit: false,
      problems: { stalled: ALL },
      alerts: ["DestinyCannotCommit", "DestinyStalled 0"],
    });
    await stage.inject(ALL);
    await writing;
    await serves();
  });

  await t.test("on a replica that rejoins while another is down", async () => {
    await stage.each([2, 3], (replica) => replica.kill("SIGTERM"));
    await succeeds(destiny("rejoin", "--dir", cluster.replicas[2].dir));
    await stage.start([2]);
    await stage.shows({
      canCommit: false,
      problems: { rejoining: [2], down: [3] },
      alerts: ["DestinyCannotCommit", "DestinyRejoining 2"],
    });
  });

  await t.test("on an upgrade that waits for the other replicas", async () => {
    await cluster.converged([0, 1]);
    await cluster.killAll("SIGTERM");
    await stage.start([0, 1], NEWER);
    const { text } = await stage.shows({
      canCommit: false,
      problems: { "upgrade-waits": [0, 1], down: [2, 3] },
      alerts: ["DestinyCannotCommit", "DestinyUpgradeWaits 0", "DestinyUpgradeWaits 1"],
    });
    assert.match(text, /awaited from replicas 2 and 3/);
    await cluster.replicas[0].logged("problem found", ({ cause }) => cause === "upgrade-waits");
  });
});
