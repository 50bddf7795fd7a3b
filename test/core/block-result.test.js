// What a block tells the stages after execution: each command's writes, and its height.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ProgressTracker } from "../../dist/core/progress.js";
import { Kind, RecordReader } from "../../dist/core/rules/records.js";
import { PROGRESS_ROW } from "../../dist/core/rules/rows.js";
import { encode } from "../../dist/formats/codec.js";
import { Request } from "../../dist/formats/generated/client.js";
import { ProgressRow } from "../../dist/formats/generated/state.js";
import { MerkleTree, rootFromPath } from "../../dist/formats/merkle.js";
import { packFields } from "../../dist/formats/signed-bytes.js";
import { standIn } from "./support/env.js";

/** A state of a single-primary cluster. A command is steps such as "a=1 -b scan height throw". */
function machine() {
  const attempts = [];
  function execute(command, { store, height }) {
    attempts.push(String(command));
    for (const step of String(command).split(" ")) {
      if (step === "throw") throw new Error("refused");
      if (step === "scan") store.scan();
      else if (step === "height") store.put("height", String(height));
      else if (step.startsWith("-")) store.delete(step.slice(1));
      else if (step.includes("=")) store.put(...step.split("="));
    }
    return new Uint8Array(0);
  }
  const { env, keys } = standIn({ app: { name: "steps", version: 1, execute } });
  const rules = env.blockRules;
  const state = new Map();
  const request = (session, ...commands) => {
    const body = encode(Request, {
      ...{ key: keys.clientKey("alice").publicKey, nonce: Buffer.alloc(16, session), openedAt: 0 },
      ...{ coordinator: 0, first: 0, acknowledged: 0, target: 0 },
      commands: commands.map((command) => Buffer.from(command)),
    });
    return rules.parseRequest({ body, signature: Buffer.alloc(64) });
  };
  const head = () => rules.readHead(state);
  function runBlock(...requests) {
    const block = rules.openBlock(state, head(), []);
    block.turnTo(0);
    for (const parsed of requests) {
      for (let range; (range = block.run(parsed));) block.supply(range, [], false);
    }
    const position = head().cursors[0].position + 1;
    const result = block.close({ instance: 0, position, hash: Buffer.alloc(32), size: 0 });
    for (const [key, value] of result.rows) value ? state.set(key, value) : state.delete(key);
    return result;
  }
  return { state, attempts, request, head, runBlock };
}

/** The block's change records, as they lie in the log. */
function changesOf({ records }) {
  const changes = [];
  for (const record = new RecordReader(Buffer.concat(records.records[1])); record.next();) {
    if (record.kind === Kind.mark) continue;
    const { order, command, key, value, isRow } = record;
    changes.push({ order, command, step: isRow ? `${key.slice(1)}=${value}` : `-${key.slice(1)}` });
  }
  return changes;
}

/** Each as "command: its writes", in the notation of the commands. */
function writesOf(result) {
  const byCommand = new Map();
  for (const [i, change] of changesOf(result)
    .sort((a, b) => a.order - b.order)
    .entries()) {
    assert.equal(change.order, i);
    byCommand.set(change.command, [...(byCommand.get(change.command) ?? []), change.step]);
  }
  return [...byCommand].map(([command, steps]) => `${command}: ${steps.join(" ")}`);
}

test("each command's writes come in order and unmerged, sorted by key", () => {
  const { request, runBlock } = machine();
  const result = runBlock(request(1, "b=1 a=2 b=3 -a", "read", "b=4"), request(2, "b=4"));
  assert.deepEqual(writesOf(result), ["0: b=1 a=2 b=3 -a", "2: b=4", "3: b=4"]);
  const byKey = changesOf(result).map(({ step }) => step);
  assert.deepEqual(byKey, ["a=2", "-a", "b=1", "b=3", "b=4", "b=4"]);
});

test("a failed command has no writes, and its neighbours keep theirs", () => {
  const { request, runBlock } = machine();
  const result = runBlock(request(1, "a=1", "a=2 b=2 throw", "c=3"));
  assert.deepEqual(result.answers[0].failed, [1]);
  assert.deepEqual(writesOf(result), ["0: a=1", "2: c=3"]);
});

test("a command that runs again after a scan has its writes once", () => {
  const { request, runBlock, attempts } = machine();
  const result = runBlock(request(1, "a=1", "b=2 scan c=3"));
  assert.deepEqual(attempts, ["a=1", "b=2 scan c=3", "b=2 scan c=3"]);
  assert.deepEqual(writesOf(result), ["0: a=1", "1: b=2 c=3"]);
});

test("a repeated request is answered and writes nothing, and later answers keep their places", () => {
  const { request, runBlock } = machine();
  const [first, second] = [request(1, "a=1"), request(2, "b=2")];
  const result = runBlock(first, first, second);
  assert.deepEqual(writesOf(result), ["0: a=1", "1: b=2"]);
  assert.equal(result.answers[2].id, second.id);
});

test("a state that had blocks before the order's first entry counts on from its height", () => {
  const { state, request, head, runBlock } = machine();
  state.set(PROGRESS_ROW, encode(ProgressRow, { ...head(), height: 40 }));
  const progress = new ProgressTracker(head());
  const heights = () => [0, 1, 5].map((position) => progress.heightAt(position));
  assert.deepEqual(heights(), [40, 41, 45]);

  runBlock();
  const result = runBlock(request(1, "height"));
  assert.deepEqual([result.statement.height, head().cursors[0].position], [42, 2]);
  assert.deepEqual(writesOf(result), ["0: height=42"]);
  progress.reset(head());
  assert.deepEqual(heights(), [40, 41, 45]);
});

test("a key is charged for its commands, scans and repeats, and for writes that are undone", () => {
  const costOf = (...commands) => {
    const { request, runBlock } = machine();
    const { costs } = runBlock(...commands.map((command) => request(1, command)));
    assert.equal(costs.size, 1);
    return [...costs.values()][0];
  };
  const least = costOf("read");
  assert.ok(costOf("scan") >= least + 200);
  assert.ok(costOf("read", "read") >= least + 100);
  assert.ok(costOf(`a=${"x".repeat(2 ** 19)} throw`) >= least + 4096);
});

test("a few leaves show all that a block did under one prefix, and chain to its digest", () => {
  const { request, head, runBlock } = machine();
  runBlock(request(1, "earlier=1"));
  const before = head();
  const steps = Array.from({ length: 900 }, (_, i) => `${(i * 7) % 30}/${i}=${"v".repeat(400)}`);
  const { records, statement, head: after } = runBlock(request(2, steps.join(" ")));
  const { hash } = standIn().env.crypto;

  // What a replica would send, cut from the log by the rule alone.
  const reader = new RecordReader(Buffer.concat(records.records[1]));
  reader.next();
  const mark = reader.value;
  const leaves = [];
  for (let start = reader.end; reader.next();) {
    if (reader.end - start < 16 * 1024 && reader.end < reader.bytes.length) continue;
    leaves.push(reader.bytes.subarray(start, (start = reader.end)));
  }
  const keysOf = (leaf) =>
    changesOf({ records: { records: [[], [leaf]] } }).map(({ step }) => step);
  const first = leaves.findLastIndex((leaf) => keysOf(leaf)[0] < "17/");
  const last = leaves.findIndex((leaf) => keysOf(leaf).at(-1) > "170");
  assert.ok(leaves.length > 20 && last - first < 3);
  const tree = new MerkleTree(hash, leaves.map(hash));
  const engine = Buffer.concat(records.records[0]);
  const progressBytes = 7 + PROGRESS_ROW.length + encode(ProgressRow, after).length;
  const cursor = after.cursors[0];
  const parts = [
    hash(packFields("previous", [before.height, before.resultsRoot, before.digest])),
    hash(packFields("inputs", [0, cursor.position, cursor.hash])),
    hash(engine.subarray(0, -progressBytes)),
  ];

  // What a watcher would check.
  const digestOf = (leaf, index) => {
    const root = rootFromPath(hash, hash(leaf), tree.path(index));
    const history = hash(packFields("changes", [mark, root]));
    return hash(packFields("digest", [parts[0], parts[1], history, parts[2]]));
  };
  const shown = leaves.slice(first, last + 1);
  shown.forEach((leaf, i) => assert.deepEqual(digestOf(leaf, first + i), statement.digest));
  const under = (all) => all.filter((step) => step.startsWith("17/")).sort();
  assert.equal(under(steps).length, 30);
  assert.deepEqual(under(shown.flatMap(keysOf)), under(steps));
  assert.deepEqual(mark, Buffer.from(packFields("", [2, before.sequence, before.history])));
  assert.notDeepEqual(digestOf(shown[0].subarray(1), first), statement.digest);
});
