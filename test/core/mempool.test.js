import assert from "node:assert/strict";
import { test } from "node:test";
import { Mempool } from "../../dist/core/admission/mempool.js";

const request = (id, key) => ({
  id,
  signed: { id, body: new Uint8Array(20) },
  key,
  request: { commands: [id] },
});

function filled(arrivals) {
  const mempool = new Mempool({ nowMs: () => 0 });
  for (const [id, kind, origin, key = "k"] of arrivals)
    mempool.add(request(id, key), { kind, id: origin });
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

test("a key gets one turn however many connections it has, also among a peer's requests", () => {
  const arrivals = (kind, origin) => [
    ...[1, 2, 3].map((i) => [`a${i}`, kind, origin ?? i, "a"]),
    ["b1", kind, origin ?? 4, "b"],
  ];
  assert.deepEqual(take(filled(arrivals("client"))), ["a1", "b1", "a2", "a3"]);
  assert.deepEqual(take(filled(arrivals("peer", 0))), ["a1", "b1", "a2", "a3"]);
});
