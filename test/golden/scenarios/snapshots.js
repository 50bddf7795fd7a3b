// When snapshots fall due, and where their chunks are cut.
import assert from "node:assert/strict";
import { ADMIN } from "../recording/clients.js";
import { access, KIB, MIB, padTo, range, script } from "../recording/commands.js";
import { encodeBatch } from "../recording/log-writer.js";
import { logBytes } from "../recording/rows.js";

const INTERVAL = 16 * KIB;
/** What a single primary's block weighs besides its payload. */
const BLOCK_WEIGHT = 2 * 2048;
/** What a snapshot of the schedule's log holds besides the one value. */
const OTHER_BYTES = 449;

export const snapshotSchedule = {
  cluster: { protocol: "hybster", rules: { snapshotLogBytes: INTERVAL } },
  write(log) {
    const admin = log.session(ADMIN);
    let weight = 0;
    /** Adds a block that brings the log's weight to so many intervals and bytes. */
    function reach(intervals, bytes, due, requests = []) {
      const target = intervals * INTERVAL + bytes;
      log.block(requests, padTo(encodeBatch(requests), target - weight - BLOCK_WEIGHT));
      log.check((block) => assert.deepEqual([logBytes(block), !!block.snapshot], [target, due]));
      weight = target;
    }
    const sized = (bytes) => [
      admin.request([script(["put", "value", bytes - OTHER_BYTES])]),
      admin.request([]),
    ];
    const hasSize = (bytes) => (block) => assert.equal(block.snapshot.bytes, bytes);

    reach(1, -1, false);
    reach(1, 5000, true);
    reach(2, 0, true);
    reach(2, 5000, false);

    // A snapshot as large as the interval leaves it as it is. One byte more doubles it.
    reach(4, 0, true, sized(INTERVAL));
    log.check(hasSize(INTERVAL));
    reach(5, 0, true, sized(INTERVAL + 1));
    log.check(hasSize(INTERVAL + 1));
    reach(6, 0, true);
    reach(7, 0, false);
    reach(8, 0, true, sized(2 * INTERVAL + 1));
    log.check(hasSize(2 * INTERVAL + 1));
    reach(10, 0, false);
    reach(11, 0, false);

    // A block may pass several multiples, and a snapshot on request also sets the interval.
    reach(17, 100, true);
    reach(17, 9000, true, [...sized(1000), admin.request([access.snapshot()])]);
    reach(18, 0, true);
    reach(19, 0, true);
  },
};

/** The number below 1 KiB that the release draws from an application's key. */
function draw(key) {
  const mix = (hash, byte) => Math.imul(hash ^ byte, 0x01000193);
  const hash = Buffer.from(`\x01${key}`).reduce(mix, 0x811c9dc5);
  return ((hash ^ (hash >>> 15)) >>> 0) % KIB;
}

export const snapshotChunks = {
  cluster: { protocol: "destiny" },
  write(log) {
    const session = log.session();
    const write = (...steps) => log.block([session.request([script(...steps)])]);

    // A chunk may be as short as one unit, and no shorter. From there on, a row ends it if the
    // row is longer than its key's draw. Each of these rows takes 15 bytes more than its value.
    const rowBytes = [KIB, KIB, KIB - 1, draw("b00003"), draw("b00004") + 1, 20];
    write(["rows", "b", rowBytes.length, rowBytes.map((bytes) => bytes - 15)]);
    log.snapshot().check(({ snapshot }) => {
      const joined = rowBytes[2] + rowBytes[3] + rowBytes[4];
      assert.deepEqual(snapshot.chunkBytes.slice(-3), [KIB, joined, 20]);
    });

    // Short rows end chunks where their keys say.
    write(["rows", "b", 2000, [0, 1, 7, 30, 90]]);
    log.snapshot().check(({ snapshot }) => assert.ok(new Set(snapshot.chunkBytes).size > 10));

    // A long row fills chunks of four units, and the unit doubles from 1 KiB to 256 KiB.
    write(["put", "a", MIB], ["put", "aa", MIB]);
    log.snapshot().check(({ snapshot }) => {
      for (const i of range(8)) assert.ok(snapshot.chunkBytes.includes(4 * KIB * 2 ** i));
    });

    // Long keys put rows' headers across the ends of chunks.
    write(["delete", "a"], ["delete", "aa"], ["rows", "a".repeat(4300), 40, [0, 3000]]);
    log.snapshot();

    // Far beyond the size at which it would double again, the unit stays at its cap.
    write(["rows", "c", 9000, [10, 400, 1500]], ["rows", "d", 5, [MIB + 256]]);
    log.snapshot().check(({ snapshot }) => {
      assert.ok(snapshot.bytes > 8 * MIB);
      assert.equal(Math.max(...snapshot.chunkBytes), MIB);
    });
    write(["put", "c04000", "changed"], ["delete", "b01000"]);
    log.snapshot();
  },
};
