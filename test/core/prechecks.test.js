import assert from "node:assert/strict";
import { test } from "node:test";
import { Prechecks } from "../../dist/core/consensus/prechecks.js";
import { runJob } from "../../dist/crypto/contract.js";
import { PAYLOAD_BYTES_MAX } from "../../dist/formats/limits.js";

/** A signature is good if it repeats its message, by replica 0's signer. */
const crypto = {
  verifySigner: (replica, message, signature) => replica === 0 && message[0] === signature[0],
  verifyReplica: () => false,
};
const signed = (n, signature = n) => ({
  key: "signer",
  replica: 0,
  message: Uint8Array.of(n),
  signature: Uint8Array.of(signature),
});

function stage(t) {
  const [jobs, delivered] = [[], []];
  const verifySigner = t.mock.fn(crypto.verifySigner);
  const prechecks = new Prechecks({
    crypto: { ...crypto, verifySigner },
    offload: (job, done) => jobs.push(() => done(runJob(crypto, job))),
  });
  const send = (name, signature, { from = 0, instance = 0, bytes = 0, asked = signature } = {}) =>
    prechecks.receive(from, instance, { payload: new Uint8Array(bytes) }, signature, () =>
      delivered.push(asked && !prechecks.verify(asked) ? `bad ${name}` : name),
    );
  return { jobs, delivered, send, checkedHere: () => verifySigner.mock.callCount() };
}

test("a sender's messages keep their order in an instance, and hold up no others", (t) => {
  const { jobs, delivered, send, checkedHere } = stage(t);
  send("first", signed(1));
  send("unsigned");
  send("second", signed(2));
  send("another's", undefined, { from: 1 });
  send("elsewhere", undefined, { instance: 1 });
  jobs[1]();
  assert.deepEqual(delivered.splice(0), ["another's", "elsewhere"]);
  jobs[0]();
  assert.deepEqual([delivered, checkedHere()], [["first", "unsigned", "second"], 0]);
});

test("a verdict stands only for the key and the bytes that were checked", (t) => {
  const { jobs, delivered, send } = stage(t);
  const { message, signature } = signed(2);
  const changes = { key: "identity", replica: 1, message, signature };
  for (const [field, value] of Object.entries(changes))
    send(field, signed(1), { asked: { ...signed(1), [field]: value } });
  for (const job of jobs) job();
  assert.deepEqual(delivered, ["bad key", "bad replica", "bad message", "bad signature"]);
});

test("a peer that has sent a bad signature gets no more of the pool", (t) => {
  const { jobs, delivered, send } = stage(t);
  send("forgery", signed(1, 2));
  jobs.pop()();
  send("next", signed(3), { instance: 1 });
  assert.deepEqual([delivered, jobs.length], [["bad forgery", "next"], 0]);
});

for (const [what, bytes, most] of [
  ["messages", 0, 256],
  ["bytes", PAYLOAD_BYTES_MAX, 1],
]) {
  test(`past a peer's bound on ${what}, all are checked at once, and none twice delivered`, (t) => {
    const { jobs, delivered, send } = stage(t);
    const names = Array.from({ length: most + 1 }, (_, n) => `${n}`);
    for (const name of names.slice(0, most)) send(name, signed(+name), { bytes });
    send("another's", signed(1), { from: 1, bytes });
    assert.deepEqual(delivered, []);
    send(names[most], signed(1, 2), { bytes });
    for (const job of jobs) job();
    assert.deepEqual(delivered, [...names.slice(0, most), `bad ${most}`, "another's"]);
  });
}
