// The check for a message's one encoding, against encoding the message again.
import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeMessage, encodeMessage, isCanonical } from "destiny-bft/app";
import fc from "fast-check";
import { decodeStrictly, encodeCommand } from "../../dist/apps/kv/codec.js";
import { KvCommand } from "../../dist/formats/generated/kv.js";

const variant = ($case, value) => fc.record({ $case: fc.constant($case), value });
const bytes = fc.oneof(
  fc.uint8Array({ maxLength: 3 }),
  fc.uint8Array({ minLength: 120, maxLength: 135 }),
);
const key = bytes.filter(({ length }) => length > 0);
const operation = fc.oneof(
  variant("put", fc.record({ key, value: bytes })),
  variant("get", fc.record({ key })),
  variant("del", fc.record({ key })),
  variant("incr", fc.record({ key, by: fc.string({ unit: "grapheme", maxLength: 3 }) })),
);
const comparison = fc.record({
  key,
  relation: fc.integer({ min: -1, max: 5 }),
  operand: fc.oneof(variant("value", bytes), variant("revision", fc.maxSafeNat())),
});
const branch = fc.array(fc.record({ body: operation }), { maxLength: 3 });
const command = fc.oneof(
  operation,
  variant("list", fc.record({ prefix: bytes, start: bytes, limit: fc.nat(2 ** 32 - 1) })),
  variant(
    "txn",
    fc.record({
      compare: fc.array(comparison, { maxLength: 2 }),
      success: branch,
      failure: branch,
    }),
  ),
);

test("the store's client writes what the general encoder does, and the store takes it", () => {
  const taken = fc.property(command, (body) => {
    const encoded = encodeCommand(body);
    assert.deepEqual([...encoded], [...encodeMessage(KvCommand, { body })]);
    assert.equal(decodeStrictly(encoded).$case, body.$case);
  });
  fc.assert(taken, { seed: 1, numRuns: 500 });
});

test("changed bytes are canonical exactly if encoding their message gives them again", () => {
  const seen = { true: 0, false: 0 };
  const edit = fc.tuple(
    fc.nat(24),
    fc.nat(1),
    fc.array(fc.constantFrom(0, 1, 2, 8, 10, 18, 128), { maxLength: 2 }),
  );
  const agrees = fc.property(command, edit, (body, [at, cut, added]) => {
    const changed = Buffer.from([...encodeCommand(body)].toSpliced(at, cut, ...added));
    const message = decodeMessage(KvCommand, changed, 1000);
    if (!message) return;
    const expected = changed.equals(encodeMessage(KvCommand, message));
    assert.equal(isCanonical(KvCommand, message, changed), expected);
    seen[expected]++;
  });
  fc.assert(agrees, { seed: 1, numRuns: 3000 });
  assert.ok(seen.true > 100 && seen.false > 100, JSON.stringify(seen));
});

test("every kind of field is compared, and a NaN is never canonical", () => {
  const values = { bool: [true, false], string: ["é", "è"], bytes: [Buffer.of(1), Buffer.of(2)] };
  const numbers = ["double", "float", "fixed32", "fixed64", "sfixed32", "sfixed64"];
  numbers.push(...["int", "uint", "sint"].flatMap((kind) => [`${kind}32`, `${kind}64`]));
  const schemaOf = (kind) => ({
    encode: (value, writer) => writer.uint32(10).fork()[kind](value).join(),
  });
  for (const kind of [...numbers, ...Object.keys(values)]) {
    const [schema, [value, other]] = [schemaOf(kind), values[kind] ?? [300, 301]];
    const encoded = encodeMessage(schema, value);
    assert.equal(isCanonical(schema, value, encoded), true, kind);
    assert.equal(isCanonical(schema, other, encoded), false, kind);
  }
  const double = schemaOf("double");
  assert.equal(isCanonical(double, NaN, encodeMessage(double, NaN)), false);
});
