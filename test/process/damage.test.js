// A changed bit in the state of version 2 is found, named and mended, and never served.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { until } from "../support/net.js";
import { checkRows, clusterWithRows, filesOf, flipBit, keyOf, valueOf } from "./stored.js";

const ROWS = 600;

async function backUp(cluster, name) {
  const { code, stderr } = await cluster.cli("backup", join(cluster.dir, name));
  assert.equal(code, 0, stderr);
}

/** Changes one bit of a row's value in its segment. Gives the file, and what it held. */
async function rot(replica, row) {
  const { path, bytes } = await until("the row is in a segment", () =>
    filesOf(replica, "snapshots", /\.chunk$/)
      .map(({ path }) => ({ path, bytes: fs.readFileSync(path) }))
      .find(({ bytes }) => bytes.includes(valueOf(row))),
  );
  flipBit(path, bytes.indexOf(valueOf(row)) + 20);
  return { replica, row, path, bytes };
}

async function checkRow(kv, row) {
  assert.equal(Buffer.from((await kv.get(keyOf(row))).value).toString(), valueOf(row));
}

async function checkMended({ replica, path, bytes }) {
  await replica.logged("snapshot damaged", ({ detail }) => detail.includes(path));
  await until("it is as it was", () => fs.readFileSync(path).equals(bytes));
  await until("nothing is lacking", async () => {
    const metrics = await replica.metrics();
    assert.ok(metrics.get('destiny_damage_found_total{part="snapshots"}') > 0);
    return metrics.get("destiny_segments_lacking") === 0;
  });
}

test("a changed bit in a segment is named and mended from a peer", async (t) => {
  const { cluster, kv } = await clusterWithRows(t, ROWS);
  const [first, second, third] = cluster.replicas;
  async function checkAll(damages) {
    for (const { row } of damages) await checkRow(kv, row);
    for (const damage of damages) await checkMended(damage);
    await cluster.converged();
  }

  await t.test("on one replica that runs", async () => checkAll([await rot(first, 10)]));

  await t.test("on two that run, at different keys", async () =>
    checkAll([await rot(second, 110), await rot(third, 210)]),
  );

  await t.test("on one that is stopped, though nobody reads the row", async () => {
    await third.kill("SIGTERM");
    const damage = await rot(third, 310);
    await cluster.start();
    await checkMended(damage);
  });

  await t.test("on two that are stopped, and a backup works at once", async () => {
    await Promise.all([first, second].map((replica) => replica.kill("SIGTERM")));
    const damages = [await rot(first, 410), await rot(second, 510)];
    await cluster.start();
    await backUp(cluster, "backup");
    await checkAll(damages);
  });

  await t.test("on all at one key, they say that they wait, until one has a copy", async () => {
    await cluster.killAll("SIGTERM");
    const damages = await Promise.all(cluster.replicas.map((replica) => rot(replica, 60)));
    await cluster.start();
    const read = checkRow(kv, 60);
    await until("all say so", async () => {
      const { problems } = await (await first.fetch("/status.json")).json();
      assert.deepEqual(
        problems.map(({ cause, replicas }) => [cause, replicas]),
        [["data-damaged", [0, 1, 2]]],
      );
      return true;
    });
    assert.match(await (await first.fetch("/readyz")).text(), /^not ready: .* a damaged file/);
    assert.equal((await first.metrics()).get("destiny_segments_lacking"), 1);

    await first.kill();
    fs.writeFileSync(damages[0].path, damages[0].bytes);
    await cluster.start();
    await read;
    for (const damage of damages.slice(1)) await checkMended(damage);
  });

  // Last, since a stored reply would put each value in a second segment.
  await checkRows(kv, ROWS);
});

test("a changed bit in the index is named, and the index is built again", async (t) => {
  const { cluster, kv } = await clusterWithRows(t, ROWS);
  const [, other, replica] = cluster.replicas;
  const fileOf = (pattern) => filesOf(replica, "state", pattern)[0];
  /** A start turns LevelDB's own log into a table. */
  async function stopWithTable() {
    await replica.kill("SIGTERM");
    await replica.start();
    await replica.kill("SIGTERM");
  }

  async function checkRebuilt(named, action = () => replica.start()) {
    replica.logs.length = 0;
    await action();
    await replica.logged("index damaged", ({ path }) => path === named);
    await replica.ready();
    await checkRows(kv, ROWS);
    await cluster.converged();
    assert.equal((await replica.metrics()).get('destiny_damage_found_total{part="state"}'), 1);
  }

  await t.test("in a table, from the journal alone", async () => {
    await stopWithTable();
    const { path, size } = fileOf(/\.ldb$/);
    flipBit(path, size >> 1);
    await checkRebuilt(path);
  });

  await backUp(cluster, "backup");

  await t.test("in the MANIFEST, from a snapshot and a journal that is trimmed", async () => {
    await until("it has trimmed its journal", () => replica.steps("log-trimmed"));
    await kv.incr("after the snapshot");
    await replica.kill("SIGTERM");
    const { path } = fileOf(/MANIFEST/);
    flipBit(path, 10);
    await checkRebuilt(join(path, ".."));
  });

  await t.test("in LevelDB's own log", async () => {
    for (let i = 0; i < 8; i++) await kv.put(`filler ${i}`, "x".repeat(3000));
    await replica.kill("SIGTERM");
    const { path } = fileOf(/\d\.log$/);
    flipBit(path, 20);
    await checkRebuilt(path);
  });

  await t.test("in the file that names the database", async () => {
    await replica.kill("SIGTERM");
    const { path } = fileOf(/^index$/);
    flipBit(path, 12);
    await checkRebuilt(path);
  });

  await t.test("while it runs, and it votes afterwards", async () => {
    // If the others have moved on meanwhile, it takes their snapshot, and its new index has no table.
    await until("it has caught up, and has a table", async () => {
      await stopWithTable();
      await cluster.start();
      await kv.incr("a block for all");
      await cluster.converged();
      return fileOf(/\.ldb$/);
    });
    await other.kill();
    // A compaction that has already read a table puts a sound one in its place.
    const rotted = new Set();
    const rotNewTables = () => {
      for (const { path } of filesOf(replica, "state", /\.ldb$/)) {
        const at = rotted.has(path) ? -1 : fs.readFileSync(path).indexOf("ow/000");
        if (at < 0) continue;
        flipBit(path, at + 3);
        rotted.add(path);
      }
    };
    replica.logs.length = 0;
    const deadline = performance.now() + 60_000;
    while (!replica.logs.some(({ msg }) => msg === "index damaged")) {
      assert.ok(performance.now() < deadline, "it finds the damage");
      rotNewTables();
      await checkRows(kv, ROWS);
    }
    await replica.ready();
    await kv.incr("on its vote");
  });
});
