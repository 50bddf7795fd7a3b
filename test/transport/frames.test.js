import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { ExecAsk } from "../../dist/formats/generated/peer.js";
import { LinkError } from "../../dist/net/errors.js";
import { encodeFrame, FrameReader } from "../../dist/net/frames.js";

const LIMIT = 300;

function read(stream, cuts) {
  const reader = new FrameReader(LIMIT);
  const points = [0, ...cuts.map((cut) => cut % (stream.length + 1)), stream.length];
  points.sort((a, b) => a - b);
  const out = [];
  for (let i = 1; i < points.length; i++) {
    reader.push(stream.subarray(points[i - 1], points[i]));
    for (let frame; (frame = reader.next());) {
      if (frame instanceof LinkError) return [...out, frame.code];
      out.push(frame);
    }
  }
  return out;
}

function readNaively(stream) {
  if (stream.length < 4) return [];
  const end = 4 + stream.readUInt32BE(0);
  if (end > 4 + LIMIT) return ["oversized"];
  return stream.length < end ? [] : [stream.subarray(4, end), ...readNaively(stream.subarray(end))];
}

test("however a stream is cut or damaged, it reads as it does in one piece", () => {
  const frame = fc
    .uint8Array({ maxLength: LIMIT + 5, size: "max" })
    .map((body) => Buffer.concat([Buffer.of(0, 0, body.length >> 8, body.length & 255), body]));
  const parts = fc.array(
    fc.oneof({ arbitrary: frame, weight: 9 }, { arbitrary: fc.uint8Array(), weight: 1 }),
  );
  fc.assert(
    fc.property(parts, fc.array(fc.nat(), { maxLength: 400, size: "max" }), (pieces, cuts) => {
      const stream = Buffer.concat(pieces);
      assert.deepEqual(read(stream, cuts), readNaively(stream));
    }),
    { seed: 1, numRuns: 500 },
  );
});

test("a length past the limit is refused from its prefix alone", () => {
  const reader = new FrameReader(LIMIT);
  reader.push(Buffer.of(255, 255, 255, 255));
  assert.match(reader.next().message, /4294967295 bytes exceeds the limit of 300/);
});

test("a failed encoding leaves nothing in the next frame", () => {
  assert.throws(() => encodeFrame(ExecAsk, { height: -1 }));
  assert.deepEqual([...encodeFrame(ExecAsk, { height: 5 })], [0, 0, 0, 2, 8, 5]);
});
