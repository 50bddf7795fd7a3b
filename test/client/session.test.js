// The client's state machine against scripted replicas, on a clock that the test turns.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { Session } from "../../dist/client/session.js";
import { decode } from "../../dist/formats/codec.js";
import { Budget, NoticeCode, Outcome, Request } from "../../dist/formats/generated/client.js";
import { MerkleTree } from "../../dist/formats/merkle.js";
import { blockBytes, commandTree, requestLeaf } from "../../dist/formats/statements.js";

const hash = (bytes) => createHash("sha256").update(bytes).digest();
const domain = { cluster: Buffer.alloc(32, 1), epoch: 0 };
/** Stands in for the cluster's signature. */
const certify = (message) => hash(Buffer.concat([Buffer.from("cluster"), message]));

/** A proved reply that echoes each command. */
function replyTo(signed, outcome = Outcome.OUTCOME_RAN, height = 7) {
  const fields = decode(Request, signed.body);
  const results = outcome === Outcome.OUTCOME_RAN ? fields.commands : [];
  const request = hash(signed.body);
  const content = results.length > 0 ? commandTree(hash, results, results, []).root : request;
  const tree = new MerkleTree(hash, [requestLeaf(hash, fields, outcome, results.length, content)]);
  const block = { height, resultsRoot: tree.root, digest: Buffer.alloc(32) };
  const proof = { ...block, signature: certify(blockBytes(domain, block)) };
  const value = { request, outcome, results, failed: [], path: tree.path(0), proof };
  return { $case: "reply", value };
}

/** `answer(replica, signed)` gives a message's body, or nothing. Empty requests get a true reply. */
function script(answer) {
  let [nowMs, nonces] = [0, 0];
  const timers = [];
  const after = (delayMs, run) => timers.push({ atMs: nowMs + delayMs, run });
  const [submitted, empty] = [[], []];
  const network = { up: true };
  function respond(replica, { $case, value }) {
    if (!network.up) return undefined;
    if ($case === "reportQuery")
      return {
        $case: "report",
        value: { height: 1, coordinating: true, instances: [], latencyUs: 0 },
      };
    if ($case !== "submit") return undefined;
    const { commands, first, nonce, acknowledged } = decode(Request, value.request.body);
    if (commands.length === 0) empty.push(acknowledged);
    if (commands.length === 0) return replyTo(value.request);
    submitted.push({ replica, first, nonce: nonce[0], atMs: nowMs });
    return answer(replica, value.request);
  }
  const session = new Session(
    { domain, protocol: "destiny", replicas: 3, key: Buffer.alloc(32, 2), home: 0 },
    {
      hash,
      sign: hash,
      nonce: () => Buffer.alloc(16, ++nonces),
      verifyProof: (message, signature) => certify(message).equals(signature),
      clock: { nowMs: () => nowMs, after },
      send(replica, message) {
        const body = respond(replica, message.body);
        if (body) after(1, () => session.onMessage(replica, { body }));
      },
    },
  );
  /** Gives the time that it took. */
  function runUntil(isOver) {
    const startMs = nowMs;
    while (!isOver()) {
      const next = timers.sort((a, b) => a.atMs - b.atMs).shift();
      nowMs = next.atMs;
      next.run();
    }
    return nowMs - startMs;
  }
  function endingOf(text, timeoutMs = 30_000) {
    let ending;
    session.submit(Buffer.from(text), timeoutMs, (value) => (ending = value));
    runUntil(() => ending);
    return ending;
  }
  function call(text) {
    const ending = endingOf(text);
    if (ending instanceof Error) return `${ending.outcome}: ${ending.code}`;
    return `${ending.failed ? "failed: " : ""}${Buffer.from(ending.result)}`;
  }
  function close() {
    let closed = false;
    session.close(() => (closed = true));
    return runUntil(() => closed);
  }
  const idle = () => runUntil(() => timers.length === 0);
  return { call, endingOf, close, idle, network, submitted, empty };
}

const notice = ({ body }, fields) => ({
  $case: "notice",
  value: { request: hash(body), detail: "", coordinator: 0, ...fields },
});

const LIES = {
  "another result": () => ({ results: [Buffer.from("lie")] }),
  "a failure": () => ({ failed: [0] }),
  "an expiry": () => ({ outcome: Outcome.OUTCOME_EXPIRED, results: [] }),
  "a revocation": () => ({ outcome: Outcome.OUTCOME_UNAUTHORIZED, results: [] }),
  "an extra result": ({ results }) => ({ results: [...results, ...results] }),
  "another height": ({ proof }) => ({ proof: { ...proof, height: 8 } }),
  "no proof": () => ({ proof: undefined }),
};

for (const [name, lie] of Object.entries(LIES)) {
  test(`a replica that answers with ${name} is left for another`, () => {
    const { call, submitted } = script((replica, signed) => {
      const { $case, value } = replyTo(signed);
      return { $case, value: replica === 0 ? { ...value, ...lie(value) } : value };
    });
    assert.equal(call("truth"), "truth");
    assert.deepEqual([submitted[0].replica, submitted.at(-1).replica], [0, 1]);
    assert.ok(submitted.every(({ first, nonce }) => first === 0 && nonce === 1));
  });
}

test("a true reply to an earlier request does not answer a later one", () => {
  let earlier;
  const { call } = script((_, signed) => {
    earlier ??= replyTo(signed);
    return { $case: "reply", value: { ...earlier.value, request: hash(signed.body) } };
  });
  assert.equal(call("same"), "same");
  assert.equal(call("same"), "unknown: timeout");
});

test("a replica that says busy for ever is asked less often, and then left", () => {
  const { call, submitted } = script((replica, { body }) => {
    if (replica !== 0) return replyTo({ body });
    return { $case: "notice", value: { request: hash(body), code: NoticeCode.NOTICE_CODE_BUSY } };
  });
  assert.equal(call("patient"), "patient");
  const [a, b, c] = submitted.map(({ atMs }) => atMs);
  assert.ok(c - b > b - a && submitted.length < 30);
});

test("an expired session's command has an unknown outcome, and is not sent again", () => {
  const { call, submitted } = script((_, signed) =>
    replyTo(signed, submitted.length === 1 ? Outcome.OUTCOME_EXPIRED : Outcome.OUTCOME_RAN),
  );
  assert.equal(call("lost"), "unknown: expired");
  assert.equal(call("next"), "next");
  assert.deepEqual(
    submitted.map(({ nonce }) => nonce),
    [1, 2],
  );
});

test("closing acknowledges results that are worth a block, those still awaited too", () => {
  const acknowledgedBy = (text, answer = (_, signed) => replyTo(signed)) => {
    const { call, close, empty } = script(answer);
    call(text);
    empty.length = 0;
    assert.ok(close() <= 1);
    return empty;
  };
  assert.deepEqual(acknowledgedBy("x".repeat(1024)), [1]);
  assert.deepEqual(acknowledgedBy("small"), []);
  assert.deepEqual(
    acknowledgedBy("unanswered", () => undefined),
    [1],
  );
});

test("closing takes half a second when no replica answers", () => {
  const { call, close, network } = script((_, signed) => replyTo(signed));
  call("x".repeat(1024));
  network.up = false;
  assert.equal(close(), 500);
});

test("a client that pauses acknowledges large results once, and then sends nothing", () => {
  const { call, idle, close, empty } = script((_, signed) => replyTo(signed));
  call("x".repeat(64 * 1024));
  idle();
  assert.deepEqual(empty, [0, 1]);
  close();
  assert.deepEqual(empty, [0, 1]);
});

test("a call that times out behind a budget names it, in none of the replica's words", () => {
  const names = [
    [Budget.BUDGET_QUEUE, /budget of queued requests/],
    [Budget.BUDGET_EXECUTION, /budget of execution time/],
    [99, /queue of requests/],
  ];
  for (const [budget, name] of names) {
    const fields = { code: NoticeCode.NOTICE_CODE_BUSY, budget, detail: "It did not run" };
    const { message, code, outcome } = script((_, signed) => notice(signed, fields)).endingOf("x");
    assert.deepEqual([code, outcome], ["timeout", "unknown"]);
    assert.match(message, name);
    assert.doesNotMatch(message, /did not run/);
  }
});

test("a budget that held a call long ago is not blamed for its timeout", () => {
  const { endingOf, submitted } = script((_, signed) =>
    submitted.length > 1 ? undefined : notice(signed, { code: NoticeCode.NOTICE_CODE_BUSY }),
  );
  assert.doesNotMatch(endingOf("x").message, /is full/);
});

test("a retry that lasts is named, and is not answered with a block per round trip", () => {
  const { endingOf, submitted } = script((_, signed) =>
    replyTo(signed, Outcome.OUTCOME_RETRY, submitted.length),
  );
  assert.match(endingOf("x", 5000).message, /"retry".*budget of unacknowledged results/);
  assert.ok(submitted.length < 300, `${submitted.length} copies were sent`);
});

for (const name of ["BUSY", "MOVE", "INVALID", "UNAUTHORIZED"]) {
  test(`a sent call has an unknown outcome though every replica says ${name}`, () => {
    const code = NoticeCode[`NOTICE_CODE_${name}`];
    assert.equal(script((_, signed) => notice(signed, { code })).endingOf("x").outcome, "unknown");
  });
}
