// Anyone can make an uncertified backup, and give every chunk its right hash.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { hash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { ChunkCutter } from "../../dist/core/rules/chunks.js";
import { VERSION_1 } from "../../dist/core/rules/constants.js";
import { Kind, plainRecords } from "../../dist/core/rules/records.js";
import { loadCluster } from "../../dist/files/json.js";
import { encode } from "../../dist/formats/codec.js";
import { ProgressRow } from "../../dist/formats/generated/state.js";
import { chunkName } from "../../dist/host/storage/snapshot-files.js";
import { rowsOf } from "../../dist/host/storage/snapshot-rows.js";
import { rowChecksum } from "../../dist/host/storage/state/row-checksum.js";
import { openUncertified } from "../../dist/host/storage/uncertified.js";
import { copyOf } from "../formats/stored.js";
import { fails, scratch } from "../support/cli.js";
import { hex } from "../support/keys.js";
import { addSnapshot } from "./forged.js";
import { contentsOf, destiny, exported, localCluster } from "./support.js";

const row = (key, value) => plainRecords([[key, Buffer.from(value)]]);
const PROGRESS = encode(ProgressRow, { ...ProgressRow.decode(Buffer.alloc(0)), height: 1 });
const [ENGINE, GOOD] = [row("\0p", PROGRESS), row("\x01a", "1")];
const NOT_ROWS = /holds rows that are not a replica's state/;
const MALFORMED = /snapshot at height 1 is malformed/;

function changed(bytes, at, byte) {
  return Buffer.from(bytes).fill(byte, at, at + 1);
}

/** A snapshot of version 1, with a key that no record has room for. */
function longKey() {
  const chunks = [];
  const cutter = new ChunkCutter(VERSION_1, (chunk) => chunks.push(chunk));
  cutter.add(["\0p", PROGRESS]);
  cutter.add(["\x01".repeat(70_000), GOOD]);
  cutter.cut();
  return chunks;
}

/** Two values with one checksum. */
function twins() {
  const seen = new Map();
  for (let i = 0; ; i++) {
    const value = hash("sha256", `${i}`, "buffer");
    const sum = rowChecksum(value, 0, value.length);
    if (seen.has(sum)) return [seen.get(sum), value];
    seen.set(sum, value);
  }
}

test("a forged backup", async (t) => {
  const clusterFile = copyOf(t, "v2/destiny")("cluster.json");
  const [dir] = (await localCluster(t)).replicaDirs;
  const forge = (streams, edit) => {
    const folder = scratch();
    const { root } = addSnapshot(folder, 1, streams, edit);
    const { fingerprint: cluster } = loadCluster(clusterFile);
    const note = { format: "destiny-uncertified-backup", version: 1, cluster, replica: 0 };
    const json = JSON.stringify({ ...note, height: 1, root: hex(root) });
    fs.writeFileSync(join(folder, "uncertified.json"), json);
    return folder;
  };
  const withApplication = (...segments) => forge([[ENGINE], segments]);
  const edited = (edit) => forge([[ENGINE], [GOOD]], edit);
  const withPipe = () => {
    const folder = withApplication(GOOD);
    const path = join(folder, chunkName(openUncertified(folder).manifest.chunks[1]));
    fs.rmSync(path);
    execFileSync("mkfifo", [path]);
    return folder;
  };
  const asVersion1 = (manifest) => Object.assign(manifest, { version: 1, streams: [] });

  // What is wrong, the folder, the message, and whether only a restore needs that part.
  const cases = [
    ["half a header", withApplication(GOOD.subarray(0, 5)), NOT_ROWS],
    ["a value past the end", withApplication(changed(GOOD, 3, 0xff)), NOT_ROWS],
    ["a change cut short", withApplication(changed(GOOD, 0, Kind.put)), NOT_ROWS],
    ["an unknown kind", withApplication(changed(GOOD, 0, 99)), NOT_ROWS],
    ["an engine's row among the application's", withApplication(ENGINE), NOT_ROWS],
    ["a row of the index itself", withApplication(row("\x02\0h", "1")), NOT_ROWS],
    ["no key", withApplication(row("", "\x01")), NOT_ROWS],
    ["too long a value", withApplication(row("\x01a", Buffer.alloc(2 << 20))), NOT_ROWS],
    ["too long a key, in version 1", forge([longKey()], asVersion1), NOT_ROWS],
    ["a wrong total", edited((m) => m.bytes++), NOT_ROWS],
    ["too many segments", edited((m) => (m.streams[1].sealed = 2 ** 32 - 1)), MALFORMED],
    ["one stream", forge([[ENGINE]]), MALFORMED],
    ["no sizes", edited((m) => delete m.streams[0].sizes), MALFORMED],
    ["a pipe for a chunk", withPipe(), /is not a file/],
    ["no progress", forge([[], [GOOD]]), NOT_ROWS, true],
    ["unreadable progress", forge([[row("\0p", [0xff])], [GOOD]]), NOT_ROWS, true],
  ];

  const { TMPDIR } = process.env;
  const temporary = (process.env.TMPDIR = scratch());
  t.after(() => (TMPDIR ? (process.env.TMPDIR = TMPDIR) : delete process.env.TMPDIR));
  const before = contentsOf(dir);
  for (const [name, folder, message, restoreOnly] of cases) {
    await t.test(`with ${name} is refused`, async () => {
      const restore = (...flags) => destiny("restore", folder, "--uncertified", ...flags);
      if (!restoreOnly) assert.equal(await fails(destiny("export", folder), 1, message), "");
      await fails(restore("--check", clusterFile), 1, message);
      await fails(restore("--dir", dir, "--old-cluster", clusterFile), 1, message);
      assert.deepEqual([contentsOf(dir), fs.readdirSync(temporary)], [before, []]);
    });
  }

  await t.test("that lists 20 GB of one segment, all due for cleaning, is read once", async () => {
    const large = row("\x01a", Buffer.alloc(1 << 20, "x"));
    const sizes = { sealedBytes: 2 ** 50, liveBytes: 0, allowanceBytes: 2 ** 50, cleanedBytes: 0 };
    const segments = [GOOD, ...Array(20_000).fill(large), GOOD];
    const { rows } = await exported(
      forge([[ENGINE], segments], (m) => (m.streams[1].sizes = sizes)),
    );
    assert.deepEqual(rows, [{ key: "a", value: "1", trust: "one-member" }]);
  });

  await t.test("gives no value that was changed after its chunk was checked", async () => {
    const [value, twin] = twins();
    const folder = withApplication(row("\x01a", Buffer.alloc(1 << 20)), row("\x01b", value));
    const backup = openUncertified(folder);
    const pages = rowsOf(backup, "\x01");
    await pages.next();
    fs.writeFileSync(join(folder, chunkName(backup.manifest.chunks[2])), row("\x01b", twin));
    await assert.rejects(pages.next(), /changed while it was being read/);
  });
});
