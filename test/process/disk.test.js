import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { destiny, startCluster } from "../support/cluster.js";
import { startLoad } from "../support/load.js";

const FAILING_DISK = new URL("fixtures/failing-disk.js", import.meta.url).href;

function segments({ dir }) {
  const log = join(dir, "data", "log");
  const names = fs.readdirSync(log).filter((name) => name.endsWith(".log"));
  return names.sort().map((name) => join(log, name));
}

/** With replica 1 down, progress shows that replica 2 votes. */
async function finishOnItsVote(cluster, load) {
  await cluster.replicas[2].ready();
  await cluster.replicas[1].kill();
  await load.progress();
  await load.finish();
}

async function rejoin(replica) {
  assert.equal((await destiny("rejoin", "--dir", replica.dir)).code, 0);
  await replica.start();
  await replica.ready();
}

test("a full disk, a failed sync and a short write each stop a replica by name", async (t) => {
  const cluster = await startCluster(t);
  const load = await startLoad(cluster);
  const replica = cluster.replicas[2];
  for (const [fault, message] of [
    ["full", /Cannot write \S+\.log: ENOSPC.*Make room/],
    ["sync", /\S*replica-2\S+: EIO/],
  ]) {
    await replica.restart({ nodeFlags: ["--import", FAILING_DISK], env: { DISK_FAULT: fault } });
    await replica.ready();
    const { code, stderr } = await replica.kill("SIGUSR2");
    assert.equal(code, 1);
    assert.match(stderr, message);
  }

  await replica.logged("unfinished write cut from log");

  // A signer rewrites its counters as it starts, and the kernel cuts that write short.
  const wrapper = ["sh", "-c", 'ulimit -f 1000; exec "$@"', "sh"];
  await assert.rejects(replica.start({ wrapper }), /Cannot write \S+counters: EFBIG.*Make room/);

  await replica.start();
  await finishOnItsVote(cluster, load);
});

test("junk at the log's end is cut; a changed byte or lost data needs a rejoin", async (t) => {
  const cluster = await startCluster(t, { rules: { snapshotLogBytes: 256 * 1024 } });
  const load = await startLoad(cluster);
  const replica = cluster.replicas[2];
  await load.progress();

  await replica.kill();
  fs.appendFileSync(segments(replica).at(-1), "junk after the last record");
  await replica.start();
  await replica.logged("unfinished write cut from log");
  await replica.ready();

  await replica.kill();
  const [oldest] = segments(replica);
  const bytes = fs.readFileSync(oldest);
  bytes[100] ^= 1;
  fs.writeFileSync(oldest, bytes);
  await assert.rejects(replica.start(), /\.log is damaged.*destiny rejoin --dir \S+replica-2/);
  await rejoin(replica);
  assert.ok(fs.existsSync(join(replica.dir, "data.old-1", "log")));

  assert.match((await destiny("rejoin", "--dir", replica.dir)).stderr, /is locked/);
  await replica.kill();
  fs.rmSync(join(replica.dir, "data"), { recursive: true });
  await assert.rejects(replica.start(), /data is missing.*destiny rejoin/);
  await rejoin(replica);
  await finishOnItsVote(cluster, load);
});

test("older data catches up and votes; an older signer locks, and the replica serves on", async (t) => {
  const cluster = await startCluster(t);
  const load = await startLoad(cluster);
  const replica = cluster.replicas[2];
  const copy = join(cluster.dir, "copy");
  async function putBack(part) {
    await load.progress();
    await replica.kill();
    fs.rmSync(join(replica.dir, part), { recursive: true });
    fs.cpSync(join(copy, part), join(replica.dir, part), { recursive: true });
    await replica.start();
  }
  await load.progress();
  await replica.kill();
  fs.cpSync(replica.dir, copy, { recursive: true });
  await replica.start();
  await replica.ready();
  await load.progress(40);

  await putBack("data");
  await replica.ready();
  await cluster.replicas[1].kill();
  await load.progress();
  await cluster.start();

  await putBack("signer");
  await replica.logged("signer locked");
  assert.match(await (await replica.fetch("/readyz")).text(), /signer is locked/);
  assert.equal((await cluster.report(2)).voting, false);
  await load.progress();
  await load.finish();
});
