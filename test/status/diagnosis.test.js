import assert from "node:assert/strict";
import { test } from "node:test";
import { diagnose } from "../../dist/diagnosis/diagnose.js";
import { Condition, Health } from "../../dist/formats/generated/health.js";
import { decode } from "../../dist/formats/codec.js";
import { sizesOf } from "../../dist/formats/protocols.js";
import { Comparisons } from "../../dist/host/monitor/comparisons.js";

const SOUND = decode(Health, new Uint8Array(0));
const APP = { name: "kv", version: 1 };

function word({ condition = 0, differs = [], awaited = [], ...rest } = {}) {
  const differences = differs.map((peer) => ({ peer, mark: { height: 5 }, resultsOnly: false }));
  const health = { ...SOUND, condition, awaited, differences };
  return { voting: true, height: 9, unheard: [], digest: "d", app: APP, health, ...rest };
}

function judge(protocol, accounts, more) {
  const { canCommit, canProve, problems } = diagnose({ protocol, version: 2, accounts, ...more });
  return [canCommit, canProve, ...problems.map(({ cause, replicas }) => `${cause} ${replicas}`)];
}

test("f liars change no verdict, and make no correct replica seem diverged or unable to vote", () => {
  let state = 1;
  const below = (bound) => (state = (state * 48271) % 2147483647) % bound;
  for (let round = 0; round < 1000; round++) {
    const protocol = ["destiny", "dqpbft"][below(2)];
    const ids = [...Array(4 + below(8)).keys()];
    const some = () => [...ids, 4e9].filter(() => below(2));
    const liars = ids.toSorted(() => below(3) - 1).slice(0, sizesOf(protocol, ids.length).faults);
    const someLiars = () => liars.filter(() => below(2));
    const silences = ["down", "hung", "busy", "application-differs", "cluster-file-differs"];
    const accounts = ids.map((id) => {
      if (!liars.includes(id)) return word({ unheard: someLiars(), differs: someLiars() });
      if (below(4) === 0) return { why: silences[below(silences.length)] };
      const claims = { condition: below(12), unheard: some(), differs: some(), awaited: some() };
      const app = { name: "kv", version: 1 + below(2) };
      return word({ ...claims, voting: below(2) === 0, digest: `${below(2)}`, app });
    });
    const correct = ids.filter((id) => !liars.includes(id));
    for (const observer of [undefined, correct[0]]) {
      const found = diagnose({ protocol, version: 2, accounts, observer });
      const story = JSON.stringify({ protocol, liars, accounts });
      assert.ok(found.canCommit && found.canProve, story);
      assert.ok(
        correct.every((id) => found.voters.has(id) && !found.diverged.has(id)),
        story,
      );
    }
  }
});

test("replicas that send no health are sound, and their digests are still compared", () => {
  const old = (more) => word({ health: undefined, ...more });
  assert.deepEqual(judge("destiny", [old(), old(), word()]), [true, true]);
  assert.deepEqual(judge("destiny", [old({ height: 8, digest: "c" }), old(), old()]), [true, true]);
  const three = ["a", "b", "c"].map((digest) => old({ digest }));
  assert.deepEqual(judge("destiny", three), [true, false, "state-differs 0,1,2"]);
  const seen = [word({ unheard: [2] }), old(), { why: "down" }];
  assert.deepEqual(judge("destiny", seen, { observer: 0 }), [true, true, "down 2"]);
});

test("the odd one out is named, and both ends if nothing tells which it is", () => {
  const odd = word({ digest: "x" });
  assert.deepEqual(judge("destiny", [word(), odd, word()]), [true, true, "state-differs 1"]);
  const stopped = [word({ differs: [2], unheard: [2] }), word({ unheard: [2] }), { why: "down" }];
  assert.deepEqual(judge("destiny", stopped), [true, true, "state-differs 2", "down 2"]);
  const link = [word({ unheard: [2] }), word(), word()];
  assert.deepEqual(judge("destiny", link), [true, true, "cut-off 0,2"]);
});

test("an observer that is shut out does not say that the rest have stopped", () => {
  const refusal = { why: "application-differs" };
  const alone = [word({ unheard: [1, 2] }), refusal, refusal];
  assert.deepEqual(judge("destiny", alone, { observer: 0 }), [null, null, "application-differs 0"]);
  const walled = [word(), { why: "down" }, { why: "down" }];
  assert.deepEqual(judge("destiny", walled), [null, null, "unreachable 1,2"]);
  const strangers = Array(3).fill({ why: "cluster-file-differs" });
  assert.deepEqual(judge("destiny", strangers), [null, null, "cluster-file-differs 0,1,2"]);
});

test("a pack and no pack differ only under version 2", () => {
  const packed = word({ app: { ...APP, pack: "ab" }, unheard: [1, 2] });
  const accounts = [packed, word(), word()];
  assert.deepEqual(judge("destiny", accounts), [true, true, "application-differs 0"]);
  assert.deepEqual(judge("destiny", accounts, { version: 1 }), [true, true, "cut-off 0"]);
});

test("a stall is named only if nothing else explains it", () => {
  const stalled = word({ condition: Condition.CONDITION_STALLED });
  const away = word({ condition: Condition.CONDITION_SIGNER_AWAY });
  assert.deepEqual(judge("destiny", [stalled, stalled, word()]), [false, false, "stalled 0,1"]);
  assert.deepEqual(judge("destiny", [stalled, away, away]), [false, false, "signer-away 1,2"]);
});

test("a replica that only waits for the others still votes, and any that does not is named", () => {
  const stalled = word({ condition: Condition.CONDITION_STALLED });
  const away = word({ condition: Condition.CONDITION_SIGNER_AWAY });
  const of = (accounts) => diagnose({ protocol: "destiny", version: 2, accounts });
  assert.deepEqual([...of([stalled, away, { why: "down" }]).voters], [0]);
  assert.deepEqual([...of([stalled, word(), word()]).voters], [1, 2]);

  const kinds = [word(), stalled, away, word({ voting: false }), { why: "down" }, { why: "busy" }];
  kinds.push(word({ unheard: [0, 1, 2] }), word({ voting: false, unheard: [0] }));
  for (const accounts of kinds.flatMap((a) => kinds.flatMap((b) => kinds.map((c) => [a, b, c])))) {
    const { voters, problems } = of(accounts);
    const named = problems.flatMap(({ replicas }) => replicas);
    const unexplained = [0, 1, 2].filter((id) => !voters.has(id) && !named.includes(id));
    assert.deepEqual(unexplained, [], JSON.stringify(accounts));
  }
});

const hash = (byte) => new Uint8Array(32).fill(byte);
const block = (height, digest, results = 0) => ({
  height,
  digest: hash(digest),
  resultsRoot: hash(results),
});
const found = ({ differences }) =>
  differences.map(({ peer, mark, resultsOnly }) => [peer, mark.height, resultsOnly]);

test("a share is compared whether it comes early or late, and peers learn of the block", () => {
  const [coordinator, other] = [new Comparisons(), new Comparisons()];
  coordinator.onShare(1, block(2, 2, 1));
  for (const height of [1, 2, 3]) {
    coordinator.onBlock(block(height, height));
    other.onBlock(block(height, height, height === 2 ? 1 : 0));
  }
  coordinator.onShare(2, block(2, 2, 2));
  coordinator.onShare(3, block(2, 2));
  coordinator.onShare(3, { height: 2, digest: hash(1).subarray(29), resultsRoot: hash(1) });
  assert.deepEqual(found(coordinator), [
    [1, 2, true],
    [2, 2, true],
  ]);

  const { differences } = coordinator;
  other.onHealth(0, { run: 1, head: coordinator.headAt(3, hash(3)), differences });
  assert.deepEqual(found(other), [[0, 2, true]]);
  other.onHealth(0, { run: 2, differences: [] });
  assert.deepEqual(found(other), []);
});

test("states are compared after a restart, and cease to differ once a snapshot replaces one", () => {
  const [ours, theirs] = [new Comparisons(), new Comparisons()];
  const tell = (head) => ours.onHealth(1, { run: 1, head, differences: [] });
  ours.headAt(7, hash(1));
  tell(theirs.headAt(7, hash(2)));
  assert.deepEqual(found(ours), [[1, 7, false]]);
  ours.onBlock(block(8, 3));
  tell(theirs.headAt(8, hash(3)));
  assert.deepEqual(found(ours), []);
});
