import assert from "node:assert/strict";
import { test } from "node:test";
import { decode, encode } from "../../dist/formats/codec.js";
import { Ask, Payloads } from "../../dist/formats/generated/peer.js";

test("numbers of every width are written and read as the protobuf library does it", () => {
  const edges = Array.from({ length: 53 }, (_, bits) => [2 ** bits - 1, 2 ** bits]).flat();
  for (const position of [...edges, Number.MAX_SAFE_INTEGER]) {
    const message = { instances: [], positions: [position] };
    const bytes = encode(Ask, message);
    assert.deepEqual(bytes, Ask.encode(message).finish());
    assert.deepEqual(decode(Ask, bytes), message);
    assert.equal(decode(Ask, bytes.subarray(0, -1)), undefined);
  }
});

test("an encoding is untouched by later ones, and by one that failed half way", () => {
  const first = encode(Payloads, { payloads: [Uint8Array.of(7)] });
  assert.throws(() => encode(Ask, { instances: [1], positions: [-1] }));
  assert.deepEqual([...encode(Payloads, { payloads: [Uint8Array.of(9)] })], [10, 1, 9]);
  assert.deepEqual([...first], [10, 1, 7]);
});
