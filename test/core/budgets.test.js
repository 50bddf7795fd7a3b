// What a leader can do with the keys of its accomplices. Version 1 shows what each rule prevents.
import assert from "node:assert/strict";
import { test } from "node:test";
import { kvApp } from "../../dist/apps/kv/app.js";
import { encodeCommand } from "../../dist/apps/kv/codec.js";
import { KEY_BUDGETS } from "../../dist/core/rules/constants.js";
import { withLessStack } from "../../dist/core/rules/stack.js";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { blocks } from "./support/blocks.js";

const { costPerBlock, debtMax } = KEY_BUDGETS;
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const VALUE = Buffer.alloc(MIB - KIB);

const VERBS = {
  nothing() {},
  read: (store, count) => void times(count, () => store.get("row")),
  write: (store, count) => void times(count, () => store.put("row", VALUE)),
  give: (_, bytes) => Buffer.alloc(bytes),
  nest: (store, depth) =>
    depth > 0
      ? (store.get("row") ?? [depth - 1].map((less) => VERBS.nest(store, less))[0])
      : undefined,
  descend(store) {
    const deeper = () => 1 + (store.get("row") ?? deeper());
    try {
      deeper();
    } catch {
      throw new Error("too deep");
    }
  },
};

const app = {
  name: "verbs",
  version: 1,
  execute(command, { store }) {
    const [verb, number] = String(command).split(" ");
    return VERBS[verb](store, Number(number)) ?? new Uint8Array(0);
  },
};

const put = (key, value) =>
  encodeCommand({ $case: "put", value: { key: Buffer.from(key), value } });

test("one key cannot make a block or a run of blocks dear, and others are served meanwhile", () => {
  const costsOf = (version) => {
    const { session, run } = blocks(version, app);
    return times(6, () => {
      const dear = times(4, () => session(0)(times(10, () => "read 2500")));
      const { cost, outcomes } = run([...dear, session(1)(["nothing"])]);
      assert.equal(outcomes.at(-1), "ran");
      return cost;
    });
  };
  const [first, ...later] = costsOf(2);
  // The command in hand, and the requests' own price.
  const excess = 12_000;
  assert.ok(first < debtMax + excess, `${first}`);
  assert.ok(
    later.every((cost) => cost < costPerBlock + excess),
    `${later}`,
  );
  assert.ok(costsOf(1).every((cost) => cost > 400_000));
});

test("a lone key with 4,096 puts in every block never waits", () => {
  for (const bytes of [16, KIB]) {
    const { session, run } = blocks(2, kvApp);
    const request = session(0);
    const puts = times(1024, (i) => put(`key-${i}`, Buffer.alloc(bytes)));
    for (let block = 0; block < 2; block++) {
      const first = 4096 * block;
      const slots = times(4, (i) => request(puts, first + 1024 * i, first));
      const { commands, cost } = run(slots);
      assert.equal(commands, 4096);
      assert.ok(cost < costPerBlock, `${cost}`);
    }
  }
});

test("turns of any length give the same block", () => {
  for (const version of [1, 2]) {
    const [whole, inTurns] = [Infinity, 1].map((turnCost) => {
      const { session, run } = blocks(version, app);
      const requests = times(3, (key) => session(key)(["read 9", "write 1", "give 7"]));
      const { statement, costs } = run([...requests, requests[0]], turnCost);
      return { statement, costs };
    });
    assert.deepEqual(inTurns, whole);
  }
});

test("a transaction reads a row once, however often it compares it", () => {
  const { session, run } = blocks(1, kvApp);
  run([session(0)([put("a", VALUE), put("b", VALUE)])]);
  const compare = times(1024, (i) => ({
    ...{ key: Buffer.from("ab"[i % 2]), relation: 0 },
    operand: { $case: "revision", value: 1 + (i % 2) },
  }));
  const txn = encodeCommand({ $case: "txn", value: { compare, success: [], failure: [] } });
  const { cost } = run([session(0)([txn])]);
  assert.ok(cost > 2048 && cost < 3000, `${cost}`);
});

test("repeats do not keep a request waiting, not even repeats of its own key", () => {
  const outcomeOf = (version) => {
    const { session, run } = blocks(version, app);
    const old = session(0)([`give ${2 * MIB}`]);
    run([old]);
    return run([...times(200, () => old), session(0)(["nothing"])]).outcomes.at(-1);
  };
  assert.deepEqual([1, 2].map(outcomeOf), ["retry", "ran"]);
});

test("a leader that fills every block, with many keys, cannot keep another key waiting", () => {
  const waitOf = (version) => {
    const { session, run } = blocks(version, app);
    const victim = session(0)(["nothing"]);
    // Half of the keys fill the block. The others come next, to be let in ahead of the victim.
    for (let block = 0; block < 8; block++) {
      const keys = times(14, (i) => 1 + ((i + 5 * block) % 14));
      const fill = keys.map((key, i) => session(key)([i < 5 ? "write 15" : "nothing"]));
      if (run([...fill, victim]).outcomes.at(-1) === "ran") return block;
    }
    return Infinity;
  };
  assert.deepEqual([1, 2].map(waitOf), [Infinity, 5]);
});

test("a leader gains nothing by reversing a session's requests in a batch", () => {
  const ranOf = (version) => {
    const { session, run } = blocks(version, app);
    const request = session(0);
    return run(times(32, (first) => request(["nothing"], first, 0)).reverse()).commands;
  };
  assert.deepEqual([1, 2].map(ranOf), [1, 32]);
});

test("a key's stored results are bounded, and abandoned ones give way without running twice", () => {
  const { storedBytesMax, abandonedBlocks } = KEY_BUDGETS;
  const { state, session, run } = blocks(2, app);
  const stored = () => [...state.values()].reduce((sum, { length }) => sum + length, 0);
  const requests = times(70, () => session(0)([`give ${2 * MIB}`]));
  let [next, height] = [0, 0];
  for (; next < requests.length; height++) {
    if (run([requests[next]]).commands === 1) next++;
    assert.ok(stored() < storedBytesMax + 4 * MIB);
    assert.ok(height < abandonedBlocks + 20, "the key waits for ever");
  }
  const { outcomes, commands } = run([requests[0], requests[69]]);
  assert.deepEqual([outcomes, commands], [["expired", "ran"], 0]);
});

test("replicas whose stacks end at different depths agree on a runaway recursion", () => {
  const statements = [8, 150, 300, 450].map((takenKib) => {
    const { session, run } = blocks(2, app);
    return withLessStack(takenKib * KIB, () => run([session(0)(["descend"])]).statement);
  });
  for (const statement of statements) assert.deepEqual(statement, statements[0]);
});

test("a recursion of 2,000 levels runs, even in code that is not optimised and reads at each", () => {
  const { session, run } = blocks(2, app);
  assert.deepEqual(run([session(0)(["nest 2000"])]).answers[0].failed, []);
});
