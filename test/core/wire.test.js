import assert from "node:assert/strict";
import { test } from "node:test";
import { decode, encode } from "../../dist/formats/codec.js";
import { Batch } from "../../dist/formats/generated/entry.js";
import { Status } from "../../dist/formats/generated/peer.js";
import { signedBytes } from "../../dist/formats/signed-bytes.js";

test("signed bytes have one fixed encoding", () => {
  const domain = { cluster: Uint8Array.of(0xaa, 0xbb), epoch: 1 };
  const bytes = signedBytes(domain, "x", 2 ** 40 + 5, Uint8Array.of(7));
  const fields = "00000002aabb" + "0000000000000001" + "0000010000000005" + "0000000107";
  assert.equal(
    Buffer.from(bytes).toString("hex"),
    Buffer.from("destiny/1/x\0").toString("hex") + fields,
  );
});

test("a short frame cannot decode into a million objects", () => {
  const emptyRequests = (count) => Buffer.alloc(2 * count).fill(Buffer.from([0x0a, 0]));
  assert.equal(decode(Batch, emptyRequests(1000)).requests.length, 1000);
  assert.equal(decode(Batch, emptyRequests(1_000_000)), undefined);
});

test("a packed list cannot decode into more values than the budget allows", () => {
  for (const [name, value] of Object.entries({ views: 1, settled: true })) {
    const status = (length) => {
      const blank = Status.decode(Buffer.alloc(0));
      return decode(Status, encode(Status, { ...blank, [name]: Array(length).fill(value) }), 100);
    };
    assert.equal(status(100)[name].length, 100);
    assert.equal(status(101), undefined);
  }
});

test("a message that is cut short or runs on is refused", () => {
  const bytes = encode(Batch, {
    requests: [{ body: Buffer.alloc(9), signature: Buffer.alloc(4) }],
  });
  for (let length = 1; length < bytes.length; length++) {
    assert.equal(decode(Batch, bytes.subarray(0, length)), undefined);
  }
  assert.equal(decode(Batch, Buffer.concat([bytes, Buffer.from([0, 1])])), undefined);
});
