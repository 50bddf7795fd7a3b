import assert from "node:assert/strict";
import { test } from "node:test";
import { readIndex, encodeIndex } from "../../dist/host/storage/index-file.js";
import { groupHeader, LOG_FORMAT } from "../../dist/host/storage/log/format.js";
import { flip, link, Machine, replayed } from "./machine.js";

const SMALL = { log: { segmentBytes: 400, cacheBytes: 0, padding: false } };
const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
const payloadOf = (position) => new Uint8Array(1 + ((position * 37) % 90)).fill(position);
const positions = (journal) => replayed(journal).map(({ position }) => position);

function write(journal, position) {
  journal.append(link(position, journal.appendPayload(payloadOf(position))));
}

/** A machine whose log holds `count` synced groups. */
function filled(count, tuning = SMALL, seed = 1) {
  const machine = new Machine(seed, tuning);
  const { journal } = machine.open();
  for (const position of range(0, count)) {
    write(journal, position);
    machine.settle();
  }
  return machine;
}

test("crashes at any step keep what was synced, and never part of an event", () => {
  const seen = { cut: 0, trimmed: 0, lost: 0 };
  for (let seed = 0; seed < 150; seed++) {
    const machine = new Machine(seed, { log: { ...SMALL.log, padding: seed % 15 === 0 } });
    const { random } = machine;
    const crash = () =>
      random.chance(0.3) ? machine.kill() : machine.powerOff(random.pick([0, 0.5, 0.9]));
    let [synced, appended, needed] = [0, 0, 0];
    for (let life = 0; life < 8; life++) {
      machine.boot();
      machine.steps(random.below(5));
      crash();
      const { journal } = machine.open();
      const links = replayed(journal);
      const end = links.length > 0 ? links.at(-1).position + 1 : needed;
      const start = links[0]?.position ?? end;
      const story = `seed ${seed}: ${start}..${end}, synced ${synced}, needed from ${needed}`;
      assert.ok(end >= synced && start <= needed && end % 2 === 0, story);
      assert.deepEqual(positions(journal), range(start, end), story);
      for (const { position, location } of links) {
        assert.deepEqual(new Uint8Array(journal.readPayload(location)), payloadOf(position));
      }
      seen.cut += journal.tornTail ? 1 : 0;
      seen.trimmed += start > 0 ? 1 : 0;
      seen.lost += end < appended ? 1 : 0;

      // What a start has replayed may be acted on, so it counts as synced.
      synced = appended = end;
      needed = Math.min(needed, end);
      for (let events = random.below(12); events > 0; events--) {
        const [location, first] = [journal.end(), appended];
        write(journal, appended++);
        if (random.chance(0.6)) journal.sync(() => (synced = Math.max(synced, first + 2)));
        write(journal, appended++);
        if (random.chance(0.1)) {
          journal.trim(location);
          needed = first;
        }
        machine.steps(random.below(5));
      }
      crash();
    }
  }
  for (const [what, count] of Object.entries(seen)) assert.ok(count > 20, `${what}: ${count}`);
});

test("syncs share a group, end in order, and cost nothing when nothing is new", () => {
  const machine = new Machine(1);
  const { journal } = machine.open();
  const [before, order] = [machine.syncs, []];
  for (const i of range(0, 50)) {
    write(journal, i);
    journal.sync(() => order.push(i));
  }
  assert.deepEqual(order, []);
  machine.settle();
  journal.sync(() => order.push(50));
  machine.settle();
  assert.deepEqual(order, range(0, 51));
  assert.equal(machine.syncs, before + 1);
});

test("appends that nobody syncs reach the disk, and can be read before they do", () => {
  const machine = new Machine(1, SMALL);
  const { journal } = machine.open();
  assert.deepEqual(journal.readPayload(journal.appendPayload(payloadOf(3))), payloadOf(3));
  write(journal, 0);
  machine.settle();
  machine.powerOff(0);
  assert.deepEqual(positions(machine.open().journal), [0]);
});

for (const [name, tail] of Object.entries({
  zeros: new Uint8Array(4096),
  junk: new Uint8Array(100).fill(0xa5),
  "one byte": Uint8Array.of(1),
})) {
  test(`a tail of ${name} is cut and reported, once`, () => {
    const machine = filled(3, { log: { padding: false } });
    const [path] = machine.segments();
    machine.disk.tamper(path, (bytes) => Buffer.concat([bytes, tail]));
    const { journal } = machine.open();
    assert.deepEqual([journal.tornTail.path, journal.tornTail.bytes], [path, tail.length]);
    write(journal, 3);
    machine.settle();
    const again = machine.open().journal;
    assert.equal(again.tornTail, undefined);
    assert.deepEqual(positions(again), range(0, 4));
  });
}

test("the log's own padding is not reported as a torn tail", () => {
  const machine = filled(3, {});
  assert.equal(machine.disk.files().get(machine.segments()[0]), 65_536);
  assert.equal(machine.open().journal.tornTail, undefined);
});

test("a change to any byte of a synced group is refused by name, even in the last", () => {
  const machine = filled(9, { log: { ...SMALL.log, segmentBytes: 300 } });
  const segments = machine.segments();
  assert.ok(segments.length >= 3);
  for (const path of [...segments, "data/log/index"]) {
    const sealBytes = path === segments.at(-1) ? 24 : 0;
    for (const offset of range(0, machine.disk.files().get(path) - sealBytes)) {
      machine.disk.tamper(path, flip(offset));
      assert.throws(() => replayed(machine.open().journal), { code: "damaged", path });
      machine.disk.tamper(path, flip(offset));
    }
  }
  assert.deepEqual(positions(machine.open().journal), range(0, 9));
});

test("any missing file is refused by name, the first and last segments too", () => {
  for (const path of [...filled(9).segments(), "data/log/index", "data/snapshots/index"]) {
    const machine = filled(9);
    machine.fs.remove(path);
    assert.throws(() => machine.open(), { code: "missing", path, message: /destiny rejoin/ });
  }
});

test("an index that is older than the segments, or of a newer format, is refused", () => {
  const machine = filled(9);
  const index = readIndex(machine.fs, "data/log", LOG_FORMAT);
  machine.disk.tamper("data/log/index", () => encodeIndex(LOG_FORMAT, { ...index, segments: [0] }));
  assert.throws(() => machine.open(), { code: "damaged", message: /older than/ });
  machine.disk.tamper("data/log/index", () => encodeIndex({ ...LOG_FORMAT, version: 2 }, index));
  assert.throws(() => machine.open(), { code: "version", message: /version 2.*Upgrade/ });
});

test("a header in a torn payload passes for a later group only with the secret salt", () => {
  const tear = (saltOf) => {
    const machine = filled(1, { log: { padding: false } });
    const { journal } = machine.stores;
    const start = journal.end();
    journal.appendPayload(groupHeader(saltOf(machine), start + 24 + 8, 0));
    journal.sync(() => assert.fail("the sync never ends"));
    while (machine.disk.files().get(machine.segments()[0]) < journal.end()) machine.steps(1);
    machine.kill();
    machine.disk.tamper(machine.segments()[0], (bytes) => bytes.fill(0, start, start + 24));
    return machine.open().journal;
  };
  const journal = tear(() => new Uint8Array(8));
  assert.ok(journal.tornTail);
  assert.deepEqual(positions(journal), [0]);
  assert.throws(() => tear(({ fs }) => readIndex(fs, "data/log", LOG_FORMAT).salt), /damaged/);
});

test("a payload that rots after the start is named when it is read", () => {
  const machine = filled(9);
  const { journal } = machine.stores;
  const [{ location }] = replayed(journal);
  const [path] = machine.segments();
  machine.disk.tamper(path, flip(location + 8));
  assert.throws(() => journal.readPayload(location), { code: "damaged", path });
});

test("trimming deletes whole segments below the location, and no others", () => {
  const machine = filled(20);
  const { journal } = machine.stores;
  const before = machine.segments();
  journal.trim(replayed(journal)[12].location);
  machine.settle();
  const after = machine.segments();
  assert.ok(after.length < before.length - 1);
  assert.deepEqual(after, before.slice(-after.length));
  assert.deepEqual(positions(machine.open().journal).slice(-8), range(12, 20));
});

for (const call of ["write", "sync"]) {
  test(`a failed ${call} names the file, is not retried, and its group is not replayed`, () => {
    const machine = filled(1);
    let tries = 0;
    machine.disk.fault = (made) => (made === call && ++tries ? "ENOSPC" : undefined);
    write(machine.stores.journal, 1);
    machine.stores.journal.sync(() => assert.fail("nothing was made durable"));
    assert.throws(() => machine.settle(), /000000000000\.log: ENOSPC\. Make room/);
    machine.settle();
    assert.equal(tries, 1);
    machine.disk.fault = undefined;
    assert.deepEqual(positions(machine.open().journal), [0]);
  });
}

test("a log mangled at random gives a prefix of what was written, or a StorageError", () => {
  const outcomes = { refused: 0, opened: 0 };
  for (let seed = 0; seed < 1000; seed++) {
    const machine = filled(8, SMALL, seed);
    const { random } = machine;
    const path = random.pick([...machine.segments(), "data/log/index"]);
    machine.disk.tamper(path, (bytes) => {
      const [at, other] = [random.below(bytes.length + 1), random.below(bytes.length + 1)];
      const inserted = random.pick([random.bytes(9), new Uint8Array(9).fill(255), bytes]);
      const parts = [bytes.subarray(0, at), inserted.subarray(0, random.below(300))];
      return Buffer.concat([...parts, bytes.subarray(random.pick([at, other, bytes.length]))]);
    });
    try {
      const found = positions(machine.open().journal);
      assert.deepEqual(found, range(0, found.length), `seed ${seed}`);
      outcomes.opened++;
    } catch (error) {
      if (error.name !== "StorageError") throw error;
      assert.equal(error.path, path);
      outcomes.refused++;
    }
  }
  assert.ok(outcomes.refused > 100 && outcomes.opened > 10, JSON.stringify(outcomes));
});
