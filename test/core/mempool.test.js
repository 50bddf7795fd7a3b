import assert from "node:assert/strict";
import { test } from "node:test";
import { Mempool } from "../../dist/core/admission/mempool.js";

const request = (id) => ({
  id,
  signed: { id, body: new Uint8Array(20) },
  request: { commands: [id] },
});

function filled(arrivals) {
  const mempool = new Mempool({ nowMs: () => 0 });
  for (const [id, kind, origin] of arrivals) mempool.add(request(id), { kind, id: origin });
  return mempool;
}

const take = (mempool, bytes = Infinity) =>
  mempool.take(bytes, Infinity).requests.map(({ id }) => id);

test("a client with a long line does not hold up another", () => {
  const mempool = filled([
    ["a1", "client", 1],
    ["a2", "client", 1],
    ["a3", "client", 1],
    ["b1", "client", 2],
  ]);
  assert.deepEqual(take(mempool), ["a1", "b1", "a2", "a3"]);
  assert.deepEqual([mempool.bytes, mempool.commands], [0, 0]);
});

test("a forwarded request jumps its client's line, runs once, and cannot starve clients", () => {
  const mempool = filled([
    ["a1", "client", 1],
    ["a2", "client", 1],
    ["a2", "peer", 0],
    ["p1", "peer", 0],
    ["p2", "peer", 0],
  ]);
  assert.deepEqual(
    [1, 2, 3, 4, 5].flatMap(() => take(mempool, 1)),
    ["a2", "a1", "p1", "p2"],
  );
});
