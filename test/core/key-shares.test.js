/** The tables that are bounded in total stay open to a modest key. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { Assigns } from "../../dist/core/admission/assigns.js";
import { Replies } from "../../dist/core/replies.js";
import { MIB } from "../../dist/formats/limits.js";

function move(key, session) {
  const assign = { key: Buffer.from(key), number: 1, coordinator: 0 };
  return { assign, session: `${key}/${session}`, signed: key };
}

for (const kind of ["client", "peer"]) {
  test(`keys that fill the table of a ${kind}'s Assigns neither shut out nor delay another`, () => {
    const assigns = new Assigns();
    for (let i = 0; i < 10_000; i++) assigns.add(move(`greedy-${i % 8}`, i), { kind, id: 1 });
    const { size } = assigns;
    assert.ok(size < 10_000);
    assert.ok(assigns.add(move("modest", 0), { kind, id: 1 }));
    for (let i = 0; i < 100; i++) assigns.add(move(`greedy-${i % 8}`, -i), { kind, id: 1 });
    assert.equal(assigns.size, size);
    assert.ok(assigns.take(0, 9).includes("modest"));
    assert.equal(assigns.take(0, Infinity).length, size - 9);
    assert.equal(assigns.take(1, Infinity).length, size, "a new view proposes them again");
  });
}

test("a key whose results fill the room for replies does not cost another its reply", () => {
  const replied = [];
  const env = {
    clock: { nowMs: () => 0 },
    observe() {},
    network: { reply: (connection) => replied.push(connection) },
  };
  const replies = new Replies(env, {
    get: (id) => ({ connection: id, arrival: { parsed: { signed: { body: Buffer.alloc(0) } } } }),
  });
  const hold = (id, key, result) =>
    replies.hold({ answers: [{ id, key, results: [result] }], tree: { path() {} } });
  const large = Buffer.alloc(2 * MIB);
  const releases = Array.from({ length: 100 }, (_, id) => hold(id, "greedy", large));
  releases.push(hold(100, "modest", Buffer.alloc(1)));
  assert.ok(replies.heldBytes <= 131 * MIB);
  for (const release of releases) release.threshold.done({});
  assert.deepEqual([replied.includes(100), replies.heldBytes], [true, 0]);
});
