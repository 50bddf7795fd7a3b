// A block is the same whichever thread does its parsing and hashing.
import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { CheckedBatch } from "../../dist/core/execution/batches.js";
import { Changes } from "../../dist/core/rules/changes.js";
import { runBlockJob } from "../../dist/core/rules/jobs.js";
import { RecordReader } from "../../dist/core/rules/records.js";
import {
  encodeBatch,
  encodeResults,
  encodeSession,
  rootOffsetIn,
} from "../../dist/core/rules/stored.js";
import { runJob } from "../../dist/crypto/contract.js";
import { sha256 } from "../../dist/crypto/sha256.js";
import { toHex } from "../../dist/formats/bytes.js";
import { encode } from "../../dist/formats/codec.js";
import { Request } from "../../dist/formats/generated/client.js";
import { Batch } from "../../dist/formats/generated/entry.js";
import { Results, SessionRow } from "../../dist/formats/generated/state.js";
import { clientBytes } from "../../dist/formats/statements.js";
import { writesOf } from "../support/block-writes.js";
import { handOver } from "../support/hand-over.js";
import { standIn } from "./support/env.js";

const plain = (value) =>
  JSON.stringify(value, function (name, field) {
    return this[name] instanceof Uint8Array ? toHex(this[name]) : field;
  });

/** Jobs cross as they do between threads, and end in the opposite order. */
function poolOf(crypto, sizes) {
  const waiting = [];
  const kinds = new Set();
  function run(job, done) {
    const sent = handOver(job);
    kinds.add(job.kind);
    waiting.push(() => done(handOver(runBlockJob(crypto, sent))));
  }
  return { waiting, kinds, pooling: sizes && { ...sizes, run } };
}

/** A command is steps such as "a=1 -b ?a scan throw". */
function execute(command, { store }) {
  const seen = [];
  for (const step of String(command).split(" ")) {
    if (step === "throw") throw new Error("refused");
    if (step === "scan") seen.push(store.scan().entries.map(({ key }) => key));
    else if (step.startsWith("?")) seen.push(store.get(step.slice(1)));
    else if (step.startsWith("-")) store.delete(step.slice(1));
    else store.put(...step.split("="));
  }
  return Buffer.from(seen.join());
}

const key = fc.constantFrom("a", "ab", "abcdef", "abcdeg", "b");
const step = fc.oneof(
  fc.tuple(key, fc.nat(400)).map(([name, length]) => `${name}=${"v".repeat(length)}`),
  key.map((name) => `-${name}`),
  key.map((name) => `?${name}`),
  fc.constantFrom("scan", "throw"),
);
const request = fc.record({
  session: fc.nat(3),
  first: fc.nat(2),
  acknowledged: fc.nat(2),
  commands: fc.array(fc.array(step, { minLength: 1, maxLength: 4 }), { maxLength: 2 }),
  fault: fc.constantFrom(...Array(8).fill("none"), "signature", "body"),
});
const blocks = fc.array(fc.array(request, { maxLength: 80, size: "max" }), { maxLength: 3 });

/** All that the blocks come to, as text. */
function outcomeOf(version, batches, sizes, kinds = new Set()) {
  const { env, keys } = standIn({ version, app: { name: "steps", version: 1, execute } });
  const { blockRules, crypto, domain } = env;
  const alice = keys.clientKey("alice");
  const pool = poolOf(crypto, sizes);
  const { pooling, waiting } = pool;
  const offload = (job, done) => waiting.push(() => done(runJob(crypto, job)));
  const state = new Map();
  function signed({ session, commands, fault, ...numbers }) {
    const body = encode(Request, {
      ...{ key: alice.publicKey, nonce: Buffer.alloc(fault === "body" ? 3 : 16, session) },
      ...{ openedAt: 0, coordinator: 0, target: 0, ...numbers },
      commands: commands.map((steps) => Buffer.from(steps.join(" "))),
    });
    const digest = crypto.hash(fault === "signature" ? new Uint8Array(1) : body);
    return { body, signature: alice.sign(clientBytes(domain, "request", digest)) };
  }
  const outcome = batches.map((requests, i) => {
    const payload = encode(Batch, { requests: requests.map(signed) });
    const batch = new CheckedBatch({ ...env, offload, pooling }, payload, { findChecked() {} });
    while (!batch.requests) waiting.pop()();
    const block = blockRules.openBlock(state, blockRules.readHead(state), [], pooling);
    block.turnTo(0);
    for (const parsed of batch.requests) {
      for (let range; (range = block.run(parsed));) block.supply(range, [], false);
    }
    const order = { instance: 0, position: i + 1, hash: Buffer.alloc(32), size: 0 };
    let result;
    while (!(result = block.close(order))) waiting.pop()();
    const { statement, answers, tree, rows, records } = result;
    const writes = [...writesOf(rows, records)];
    for (const [row, value] of writes) value ? state.set(row, value) : state.delete(row);
    const streams = records?.records.map((pieces) => Buffer.concat(pieces));
    const paths = answers.map((_, index) => tree.path(index));
    return plain({ parsed: batch.requests, statement, answers, paths, writes, streams });
  });
  for (const kind of pool.kinds) kinds.add(kind);
  return outcome;
}

for (const version of [1, 2]) {
  test(`blocks of version ${version} come out the same with a pool and without one`, () => {
    const kinds = new Set();
    const sizes = fc.record({
      leastBytes: fc.constantFrom(0, 2000),
      pieceBytes: fc.constantFrom(0, 5000, Infinity),
    });
    const property = fc.property(blocks, sizes, (batches, some) =>
      assert.deepEqual(outcomeOf(version, batches, some, kinds), outcomeOf(version, batches)),
    );
    fc.assert(property, { numRuns: 60, seed: version });
    assert.equal(kinds.size, version === 1 ? 3 : 4);
  });
}

test("changes are sorted by key, keep their order within one, and give one history on any thread", () => {
  const bytes = fc.array(fc.constantFrom(0, 1, 255), { minLength: 1, maxLength: 7 });
  const property = fc.property(bytes, fc.array(bytes, { maxLength: 60 }), (shared, ends) => {
    const keys = ends.map((end) => Buffer.from([...shared.slice(1), ...end]));
    const [whole, pooled] = [undefined, { leastBytes: 0 }].map((sizes) => {
      const changes = new Changes();
      for (const each of keys) changes.add(each, each);
      const { pooling, waiting } = poolOf({ hash: sha256 }, sizes);
      const mark = { height: 1, sequence: 0, history: new Uint8Array(0) };
      let sealed;
      changes.seal(sha256, 64, mark, pooling, (result) => (sealed = result));
      while (!sealed) waiting.pop()();
      return { records: Buffer.from(sealed.records), history: toHex(sealed.history) };
    });
    assert.deepEqual(pooled, whole);
    const orders = [];
    for (const record = new RecordReader(whole.records); record.next();) {
      if (record.isRow) orders.push(record.order);
    }
    assert.deepEqual(
      orders,
      [...keys.keys()].sort((a, b) => Buffer.compare(keys[a], keys[b])),
    );
  });
  fc.assert(property, { numRuns: 300, seed: 1 });
});

test("a batch is written as the generated codec writes it", () => {
  const bytes = fc.uint8Array({ minLength: 1, maxLength: 200, size: "max" });
  const property = fc.property(fc.array(fc.record({ body: bytes, signature: bytes })), (requests) =>
    assert.equal(toHex(encodeBatch(requests)), toHex(encode(Batch, { requests }))),
  );
  fc.assert(property, { numRuns: 100, seed: 1 });
});

test("sessions and results are written as the generated codec writes them", () => {
  const count = fc.oneof(fc.nat(200), fc.maxSafeNat());
  const small = fc.oneof(fc.nat(200), fc.nat());
  const bytes = fc.uint8Array({ maxLength: 200, size: "max" });
  const reply = fc.record({ first: count, count: small, size: small, results: bytes });
  const session = fc.record({
    ...{ next: count, coordinator: small, assignNumber: count, activeAt: count, ranAt: count },
    replies: fc.array(reply),
  });
  const results = fc.record({
    target: fc.nat(1),
    results: fc.array(bytes),
    failed: fc.array(small),
  });
  const property = fc.property(session, results, (row, ran) => {
    assert.equal(toHex(encodeSession(row)), toHex(encode(SessionRow, row)));
    const [written, commandsRoot] = [encodeResults(ran), sha256(Buffer.from("root"))];
    written.set(commandsRoot, rootOffsetIn(written));
    assert.equal(toHex(written), toHex(encode(Results, { ...ran, commandsRoot })));
  });
  fc.assert(property, { numRuns: 200, seed: 1 });
});
