import assert from "node:assert/strict";
import { test } from "node:test";
import { checkLinearizable } from "../../dist/tools/sim/checkers/linearizability.js";
import { Random } from "../../dist/tools/sim/random.js";

const call = (kind, value, start, end) => ({ kind, key: "k", value, start, end });

const sound = {
  "a read that overlaps a write sees either value": [
    call("put", "a", 0, 1),
    call("put", "b", 2, 9),
    call("get", "a", 3, 4),
    call("get", "b", 5, 6),
  ],
  "a write of unknown outcome lands late": [
    call("put", "a", 0),
    call("get", undefined, 5, 6),
    call("get", "a", 7, 8),
  ],
  "an increment of unknown outcome never lands": [
    call("incr", undefined, 0),
    call("incr", "1", 2, 3),
  ],
};
for (const [story, history] of Object.entries(sound)) {
  test(`linearizable: ${story}`, () => assert.equal(checkLinearizable(history), undefined));
}

const unsound = {
  "a stale read": [call("put", "a", 0, 1), call("put", "b", 2, 3), call("get", "a", 4, 5)],
  "a lost write": [call("put", "a", 0, 1), call("get", undefined, 2, 3)],
  "a read from the future": [call("get", "a", 0, 1), call("put", "a", 2, 3)],
  "a value that returns after its deletion": [
    call("put", "a", 0, 1),
    call("del", undefined, 2, 3),
    call("get", "a", 4, 5),
  ],
  "an increment that ran twice": [call("incr", "1", 0, 1), call("get", "2", 2, 3)],
  "an unknown increment that ran twice": [call("incr", undefined, 0), call("get", "2", 2, 3)],
  "two increments with one result": [call("incr", "1", 0, 3), call("incr", "1", 1, 2)],
};
for (const [story, history] of Object.entries(unsound)) {
  test(`not linearizable: ${story}`, () => assert.match(checkLinearizable(history), /no order/));
}

/** Tries every order. */
function naive(calls, state) {
  if (calls.every((c) => c.end === undefined)) return true;
  return calls.some((c) => {
    if (calls.some((other) => other.end < c.start)) return false;
    const next = { get: state, put: c.value, del: undefined, incr: `${Number(state ?? 0) + 1}` };
    const checked = c.end !== undefined && (c.kind === "get" || c.kind === "incr");
    const rest = calls.filter((other) => other !== c);
    return (!checked || c.value === next[c.kind]) && naive(rest, next[c.kind]);
  });
}

test("the search agrees with trying every order", () => {
  const random = new Random(1);
  let accepted = 0;
  for (let round = 0; round < 4000; round++) {
    const kinds = ["get", "get", "put", "put", "del", ...(round % 2 ? ["incr"] : [])];
    const history = Array.from({ length: random.int(1, 6) }, () => {
      const kind = random.pick(kinds);
      const start = random.below(8);
      const value = random.pick(["1", "2", "3", ...(kind === "get" ? [undefined] : [])]);
      return call(kind, value, start, random.chance(0.2) ? undefined : start + random.below(5));
    });
    const expected = naive(history, undefined);
    assert.equal(checkLinearizable(history) === undefined, expected, JSON.stringify(history));
    if (expected) accepted++;
  }
  assert.ok(accepted > 500 && accepted < 3500);
});

test("a long history with many overlapping calls is decided, and one stale read is found", () => {
  const random = new Random(2);
  const state = {};
  const history = Array.from({ length: 20_000 }, (_, at) => {
    const kind = random.pick(["get", "put", "incr"]);
    const key = kind === "incr" ? "counter" : "register";
    if (kind !== "get") state[key] = kind === "put" ? `v${at}` : `${Number(state[key] ?? 0) + 1}`;
    const end = random.chance(0.002) ? undefined : at + random.below(12);
    return { kind, key, value: state[key], start: at - random.below(12), end };
  });
  assert.equal(checkLinearizable(history), undefined);
  const old = history.find(({ kind, end }) => kind === "put" && end > 100).value;
  history.push({ kind: "get", key: "register", value: old, start: 19_000, end: 19_001 });
  assert.match(checkLinearizable(history), /"register"/);
});
