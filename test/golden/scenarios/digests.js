// The shapes of what is hashed: the running digest's chunks, command leaves and Merkle trees.
import assert from "node:assert/strict";
import { KIB, MIB, NOTHING, range, script } from "../recording/commands.js";

const CHUNK_BYTES = 256 * KIB;

/** What a digest chunk holds after the block's first `count` writes, if it takes them all. */
function chunkBytes({ writes }, count) {
  const rows = [...writes].slice(0, count);
  return rows.reduce((sum, [key, value]) => sum + 8 + key.length + value.length, 32);
}

export const digests = {
  cluster: { protocol: "hybster" },
  write(log) {
    const [session] = log.open(1);
    // Acknowledging would put a deletion before the command's writes.
    const run = (...commands) => log.block([session.request(commands, { acknowledged: 0 })]);

    for (const bytes of [CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1]) {
      run(script(["put", "a", bytes - 42]));
      log.check((block) => assert.equal(chunkBytes(block, 1), bytes));
      run(script(["put", "a", 1000], ["put", "b", bytes - 1052]));
      log.check((block) => assert.equal(chunkBytes(block, 2), bytes));
    }
    run(script(["put", "a", MIB], ["put", "b", MIB], ["put", "c", 1], ["rows", "d", 9, [100_000]]));

    // Writes count in the order first made. A deletion differs from an empty value.
    run(script(["put", "z", "1"], ["put", "y", ""], ["delete", "absent"], ["put", "z", "2"]));
    run(script(["put", { hex: "00ff80" }, { hex: "ff00" }], ["put", "t", "1"], ["delete", "t"]));

    // Command leaves from 2 bytes above 64 KiB to 2 bytes below.
    run(...range(5).map((i) => script(["result", 64 * KIB - 22 - i])));

    for (const count of range(10)) {
      run(...range(count).map((i) => script(["result", i])));
      log.block(range(count).map(() => log.session().request([NOTHING])));
    }
    log.snapshot();
  },
};
