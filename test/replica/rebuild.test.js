// A replica that finds its index damaged starts again within its process.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { PROGRESS_ROW } from "../../dist/core/rules/rows.js";
import { damaged } from "../../dist/host/storage/errors.js";
import { LevelBackend } from "../../dist/host/storage/state/level-backend.js";
import { logRulesOf } from "../../dist/host/storage/stores.js";
import { startReplica } from "../../dist/index.js";
import { filesOf, flipBit } from "../process/stored.js";
import { call, realStorage } from "../storage/real-storage.js";
import { createCluster } from "../support/cluster.js";
import "../support/faults.js";
import { until } from "../support/net.js";

/** One embedded replica. `damage` has the index fail as the replica looks up a client's key. */
async function stage(t, options) {
  const cluster = await createCluster(t, options);
  const { dir } = cluster.replicas[0];
  const { mock } = t.mock.method(LevelBackend.prototype, "get");
  return {
    serves: () => until("it answers", () => cluster.report(0)),
    async start() {
      const replica = await startReplica({ dir, logLevel: "silent" });
      t.after(() => replica.close());
      return replica;
    },
    damage: () =>
      new Promise((resolve) => {
        mock.mockImplementationOnce(() => {
          resolve();
          throw damaged(join(dir, "data", "state", "0"), "a test says so");
        });
        cluster.report(0).catch(() => {});
      }),
  };
}

test("a replica serves again after damage, and stops if more comes soon", async (t) => {
  const { start, damage, serves } = await stage(t);
  const { closed } = await start();
  const outcome = closed.catch((error) => error);
  await damage();
  await serves();
  assert.equal(await Promise.race([outcome, "runs"]), "runs");
  await damage();
  assert.match((await outcome).message, /state.0 is damaged: a test says so\. The index was built/);
});

test("closing at any moment of the new start releases the ports, the data and the signer", async (t) => {
  const { start, damage, serves } = await stage(t);
  for (const delayMs of [undefined, 0, 5, 15, 40]) {
    const replica = await start();
    await damage();
    if (delayMs !== undefined) await sleep(delayMs);
    await replica.close();
    await replica.closed;
  }
  const replica = await start();
  await serves();
  await replica.close();
});

test("in version 1 the same damage stops the replica", async (t) => {
  const { start, damage } = await stage(t, { version: 1 });
  const stopped = assert.rejects((await start()).closed, /is damaged.*destiny rejoin --dir/);
  await damage();
  await stopped;
});

test("a restored state is not discarded until a snapshot holds it", async (t) => {
  const { directory, open } = realStorage(t);
  const logRules = logRulesOf(2, { snapshotLogBytes: 2 ** 20 });
  let storage = await open({ logRules, seeding: true });
  const staged = await call(storage.state, "stage");
  await call(staged, "write", [[PROGRESS_ROW, Buffer.of(32, 1)]]);
  await call(staged, "commit");
  storage.seeded();
  await storage.close();

  const refusal = /state is damaged.*restore" again/;
  await assert.rejects(open({ logRules, discardIndex: true }), refusal);

  // LevelDB drops a damaged record of its log for good, so only the first start sees it.
  const copy = `${directory}-copy`;
  fs.cpSync(directory, copy, { recursive: true });
  flipBit(filesOf({ dir: join(directory, "..") }, "state", /\d\.log$/)[0].path, 20);
  await assert.rejects(open({ logRules }), /\d\.log is damaged/);
  await assert.rejects(open({ logRules }), refusal);

  storage = await open({ logRules, directory: copy });
  assert.deepEqual([...storage.state.get(PROGRESS_ROW)], [32, 1]);
  const certificate = { height: 1, root: Buffer.alloc(32), signature: Buffer.of(1) };
  await call(storage.snapshots, "saveCertificates", [certificate]);
  await storage.close();
  storage = await open({ logRules, directory: copy, discardIndex: true });
  assert.equal(storage.state.get(PROGRESS_ROW), undefined);
});
