/** A call that was given up never runs after a later one, whatever replicas say without proof. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { encode } from "../../dist/formats/codec.js";
import { AccessCommand, NoticeCode, Role, Target } from "../../dist/formats/generated/client.js";
import { Batch } from "../../dist/formats/generated/entry.js";
import { simulate } from "../support/simulate.js";

function grant(sim, client, role) {
  const value = { key: client.key.publicKey, name: "carol", role };
  const command = encode(AccessCommand, { body: { $case: "grant", value } });
  sim.finish(sim.client({ home: 1 }).submit(command, Target.TARGET_ACCESS));
}

function errorOf(sim, call) {
  sim.until("the call ends", () => call.done);
  return `${call.error?.outcome}: ${call.error?.code}`;
}

function notify(sim, client, replica, request, name) {
  const hash = request ? sim.keys.hash(request.body) : new Uint8Array(0);
  const value = { request: hash, code: NoticeCode[`NOTICE_CODE_${name}`], detail: "" };
  client.session.onMessage(replica, { body: { $case: "notice", value } });
}

/** The client goes on, and then the faulty replica 0 proposes the request that it has kept. */
function assertStaysBehind(sim, client, kept) {
  client.intercept = undefined;
  client.timeoutMs = Infinity;
  sim.run(3000);
  sim.finish(client.put("x", "new"));
  sim.probe(0).propose(0, encode(Batch, { requests: [kept] }));
  sim.run(1000);
  const read = client.get("x");
  sim.finish(read);
  assert.equal(read.value, "new");
}

test("a liar and a replica that is behind a key's grant cannot reorder its calls", () => {
  const sim = simulate({ protocol: "destiny", replicas: 3, byzantine: { 0: [] } });
  sim.run(500);
  sim.isolate(2);
  const carol = sim.client({ key: "carol", home: 0 });
  grant(sim, carol, Role.ROLE_WRITER);
  sim.finish(carol.get("x"));

  // Her link to replica 1, the only one that would serve her, is down.
  let kept;
  carol.intercept = (replica, { body }) => {
    if (replica !== 0) return replica === 1;
    if (body.$case === "submit") kept ??= body.value.request;
    sim.scheduler.after(10, () => notify(sim, carol, 0, undefined, "UNAUTHORIZED"));
    return true;
  };
  carol.timeoutMs = 500;
  assert.equal(errorOf(sim, carol.put("x", "old")), "unknown: timeout");
  carol.timeoutMs = 30_000;
  assert.equal(errorOf(sim, carol.get("x")), "unknown: unauthorized");
  sim.heal();
  assertStaysBehind(sim, carol, kept);
});

const REFUSALS = {
  unauthorized: (...args) => notify(...args, "UNAUTHORIZED"),
  invalid: (...args) => notify(...args, "INVALID"),
  mismatch: (_, { session }, replica) =>
    session.onClosed(replica, { code: "mismatch", message: "" }),
};

for (const [code, refuse] of Object.entries(REFUSALS)) {
  test(`a call that every replica seems to refuse as "${code}" stays ahead of later ones`, () => {
    const sim = simulate({ protocol: "destiny", replicas: 3, byzantine: { 0: [] } });
    const client = sim.client({ home: 0 });
    sim.finish(client.get("x"));
    let kept;
    client.intercept = (replica, { body }) => {
      if (body.$case !== "submit") return true;
      kept ??= body.value.request;
      sim.scheduler.after(1, () => refuse(sim, client, replica, body.value.request));
      return true;
    };
    assert.equal(errorOf(sim, client.put("x", "old")), `unknown: ${code}`);
    assertStaysBehind(sim, client, kept);
  });
}

test("each call of a revoked key is refused promptly, and only the first is sent", () => {
  const sim = simulate({ protocol: "destiny", replicas: 3 });
  const carol = sim.client({ key: "carol", home: 0 });
  grant(sim, carol, Role.ROLE_WRITER);
  sim.finish(carol.get("x"));
  grant(sim, carol, Role.ROLE_REVOKED);
  sim.run(100);
  const sinceMs = sim.nowMs;
  const errors = ["a", "b", "c"].map((value) => errorOf(sim, carol.put("x", value)));
  assert.deepEqual(errors, ["unknown: unauthorized", ...Array(2).fill("not-run: unauthorized")]);
  assert.ok(sim.nowMs - sinceMs < 1000, `${sim.nowMs - sinceMs} simulated ms`);
});
