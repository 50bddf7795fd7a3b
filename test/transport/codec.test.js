// The transport's own ways to encode and decode, against the generated codec.
import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { sha256 } from "../../dist/crypto/sha256.js";
import { detach } from "../../dist/formats/bytes.js";
import { decode, encode } from "../../dist/formats/codec.js";
import { ClientMessage, Reply, ServerMessage } from "../../dist/formats/generated/client.js";
import { KIB } from "../../dist/formats/limits.js";
import { digestOf, hashedOfClient } from "../../dist/host/network/digests.js";
import { Decoder } from "../../dist/net/decoder.js";
import { encodeFrame } from "../../dist/net/frames.js";
import { serverFrame } from "../../dist/net/server-frames.js";

const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const number = fc.oneof(fc.constantFrom(0, 127, 128, 16_383, 16_384, 2 ** 32 - 1), fc.nat());
const bytes = fc.oneof(
  fc.uint8Array({ maxLength: 140, size: "max" }),
  fc
    .tuple(fc.constantFrom(0, 64, 65, 2 * KIB, 16_383, 16_384), fc.nat(255))
    .map(([length, fill]) => new Uint8Array(length).fill(fill)),
);
const replyFields = {
  request: bytes,
  outcome: fc.nat(4),
  results: fc.array(bytes),
  failed: fc.array(number),
  path: maybe(fc.record({ index: number, count: number, siblings: fc.array(bytes) })),
  proof: maybe(
    fc.record({
      height: fc.maxSafeNat(),
      resultsRoot: bytes,
      digest: bytes,
      signature: bytes,
      listed: maybe(fc.record({ ids: fc.array(number) })),
    }),
  ),
  unchecked: maybe(fc.boolean()),
};
const replies = fc.record(replyFields);
const sent = (value) => ({ body: { $case: "reply", value } });

test("a reply's frame has the bytes that the generated codec gives", () => {
  // A field that is added to the schema must be added to both.
  assert.deepEqual(Object.keys(replyFields), Object.keys(Reply.decode(new Uint8Array(0))));
  fc.assert(
    fc.property(replies, replies, (one, other) => {
      for (const message of [one, { ...other, proof: one.proof }, other].map(sent)) {
        assert.ok(serverFrame(message).equals(encodeFrame(ServerMessage, message)));
      }
    }),
  );
});

test("whole or damaged, a frame decodes as it does for the general reader, and is let go", () => {
  const damage = fc.array(fc.tuple(fc.nat(300), fc.nat(255)), { maxLength: 2 });
  fc.assert(
    fc.property(replies, damage, (reply, changes) => {
      const encoded = encode(ServerMessage, sent(reply));
      const frame = Buffer.alloc(encoded.length + 64 * KIB).subarray(9, 9 + encoded.length);
      frame.set(encoded);
      for (const [at, value] of changes) frame[at] = value;
      const expected = detach(decode(ServerMessage, frame));
      const message = new Decoder().decode(ServerMessage, frame);
      frame.fill(0xee);
      assert.deepEqual(message, expected);
    }),
    { numRuns: 300 },
  );
});

test("a digest goes with its own bytes alone, whatever a frame repeats or pads", () => {
  const field = (tag, ...parts) => {
    const body = Buffer.concat(parts);
    return Buffer.concat([Buffer.of(tag, body.length | 0x80, body.length >> 7), body]);
  };
  const nest = (tags, parts) =>
    fc
      .array(fc.tuple(fc.constantFrom(...tags), parts), { minLength: 1, maxLength: 3 })
      .map((fields) => Buffer.concat(fields.map(([tag, part]) => field(tag, part))));
  const filler = fc
    .tuple(fc.constantFrom(0, 32, 300, 300, 1100, 1100), fc.nat(255))
    .map(([length, fill]) => Buffer.alloc(length, fill));
  // Bodies, signatures and unknown fields, in repeated requests, in repeated submits.
  const frames = nest([10, 10, 122], nest([10, 10, 122], nest([10, 10, 18, 122], filler)));
  const decoder = new Decoder();
  const earlier = [];
  let [hashed, spared] = [0, 0];
  const hash = decoder.sparing((data) => (hashed++, sha256(data)));
  fc.assert(
    fc.property(frames, (frame) => {
      const seen = decode(ClientMessage, frame);
      fc.pre(seen !== undefined);
      const known = digestOf(frame, hashedOfClient(seen));
      const request = decoder.decode(ClientMessage, frame, known).body?.value.request;
      if (!request) return;
      const before = hashed;
      assert.deepEqual(hash(request.body), sha256(request.body));
      assert.equal(hashed === before, request.body.length > 0);
      spared += Number(hashed === before);
      for (const other of [request.signature, request.body.subarray(1), ...earlier.slice(-3)]) {
        assert.deepEqual(hash(other), sha256(other));
      }
      earlier.push(request.body);
    }),
    { numRuns: 300 },
  );
  assert.ok(spared > 30, `${spared} digests were spared`);
});
