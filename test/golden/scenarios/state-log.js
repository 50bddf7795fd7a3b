// The state's log of version 2: where leaves and segments end, and when segments are cleaned.
import assert from "node:assert/strict";
import { ADMIN, WRITER } from "../recording/clients.js";
import { KIB, MIB, range, script } from "../recording/commands.js";

/** Before a block's changes. The first has no history, and is shorter by a hash. */
const MARK_BYTES = 59;
/** What a change to a key of one byte takes besides the value, and what its row counts as live. */
const CHANGE_BYTES = 17;
const ROW_BYTES = 9;

const clusterOf = (snapshotLogBytes, protocol = "hybster") => ({
  version: 2,
  protocol,
  rules: { snapshotLogBytes },
});

/** Gives a function that adds a block of one command. */
function writer(log) {
  const session = log.session();
  return (...steps) => log.block([session.request([script(...steps)])]);
}

/** A check of the application's stream. Only the fields given are compared. */
function shows(expected) {
  return ({ streams: [, { sealed, tail, sizes }] }) => {
    const found = { segments: sealed.length, tailBytes: tail.length, ...sizes };
    assert.deepEqual({ ...found, ...expected }, found);
  };
}

/** As the log's first changes: one that fills a segment, and one that falls a byte short. */
function fillSegments(write, segmentBytes) {
  const valueBytes = segmentBytes - MARK_BYTES - CHANGE_BYTES;
  write(["put", "a", valueBytes + 32]).check(shows({ sealedBytes: segmentBytes, tailBytes: 0 }));
  write(["put", "a", valueBytes - 1]).check(shows({ segments: 1, tailBytes: segmentBytes - 1 }));
}

export const smallSegments = {
  cluster: clusterOf(32 * KIB),
  write(log) {
    const write = writer(log);
    fillSegments(write, KIB);
    // A mark may end a segment too.
    write(["delete", "a"]).check(shows({ segments: 2, tailBytes: CHANGE_BYTES }));

    // Changes are sorted by key, and those of one key keep their order.
    write(["put", "z", "1"], ["put", "y", ""], ["delete", "absent"], ["put", "z", "2"]);
    write(["put", { hex: "ff00" }, "1"], ["put", { hex: "00ff" }, "2"], ["delete", "z"]);
    const session = log.session();
    const commands = [script(["put", "y", "3"]), script(), script(["put", "x", "4"])];
    log.block([session.request(commands), log.session().request([script(["delete", "y"])])]);

    for (const bytes of [16 * KIB - 1, 16 * KIB]) {
      write(["put", "b", bytes - CHANGE_BYTES], ["put", "c", 1], ["put", "d", 1]);
    }

    // From 128 KiB on, a segment is a 128th of the stream.
    write(["rows", "e", 6000, [0, 1, 7, 30]]).check(({ streams: [, { sealed, sizes }] }) =>
      assert.ok(sizes.sealedBytes > 200 * KIB && sealed.length < 190),
    );
    log.snapshot();
  },
};

export const middlingSegments = {
  cluster: clusterOf(MIB),
  write(log) {
    fillSegments(writer(log), 16 * KIB);
    log.snapshot();
  },
};

export const largeSegments = {
  cluster: clusterOf(2 ** 40),
  write(log) {
    const write = writer(log);
    const slackBytes = 16 * MIB;
    fillSegments(write, MIB);
    write(["put", "a", MIB]);
    let sealedBytes = 3 * MIB - 1 + MARK_BYTES + CHANGE_BYTES;
    const seal = (valueBytes) => {
      sealedBytes += MARK_BYTES + CHANGE_BYTES + valueBytes;
      write(["put", "a", valueBytes]).check(shows({ sealedBytes, tailBytes: 0, cleanedBytes: 0 }));
    };
    for (let i = 0; i < 14; i++) seal(MIB - MARK_BYTES - CHANGE_BYTES);

    // Twice the live rows and the slack may be sealed, and not a byte more.
    const valueBytes = sealedBytes + MARK_BYTES + CHANGE_BYTES - 2 * ROW_BYTES - slackBytes;
    seal(valueBytes);
    const wasteOf = ({ streams: [, { sizes }] }) =>
      sizes.sealedBytes - 2 * sizes.liveBytes - slackBytes;
    log.check((block) => assert.equal(wasteOf(block), 0));
    write(["put", "a", valueBytes + 37], ["put", "b", valueBytes + 37]);
    log.check(shows({ cleanedBytes: 0 })).check((block) => assert.equal(wasteOf(block), 1));
    write().check(shows({ cleanedBytes: MIB }));

    // However much a block writes, it allows no more than 128 MiB of cleaning.
    const large = (client) => log.session(client).request([script(["rows", "c", 11, [MIB]])]);
    log.block([large(WRITER), large(ADMIN), large(ADMIN)]);
    log.check(shows({ allowanceBytes: 128 * MIB }));
  },
};

export const cleaning = {
  cluster: clusterOf(64 * KIB, "destiny"),
  write(log) {
    const write = writer(log);
    write(["put", "cold", 100], ["put", "gone", 100], ["rows", "a", 100, [900, 10, 400]]);
    write(["delete", "gone"]);
    for (const i of range(6)) write(["rows", "a", 50, [300 + i, 800]]);
    // A row that cleaning has moved is read and scanned like any other.
    write(["get", "cold"], ["get", "gone"], ["scan"]).check(({ streams: [, { sizes }] }) =>
      assert.ok(sizes.cleanedBytes > 0),
    );

    // Small blocks clean little, and one without requests all that is owed.
    write(...range(100).map((i) => ["delete", `a${String(i).padStart(5, "0")}`]));
    write();
    write(["put", "b", 300]);
    log.block([]).check(shows({ allowanceBytes: 16 * MIB }));
    log.block([]).check(({ streams: [, { sizes }], snapshot }) => {
      assert.ok(sizes.sealedBytes <= 2 * sizes.liveBytes + 16 * KIB);
      assert.ok(snapshot, "cleaning calls for a snapshot");
    });

    // The engine's stream is cleaned by its own count.
    for (const i of range(12)) write(["result", 3000 + i]);
    log.check(({ streams: [{ sizes }] }) => assert.ok(sizes.cleanedBytes > 0));
    log.snapshot();
  },
};
