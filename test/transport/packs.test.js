import assert from "node:assert/strict";
import { test } from "node:test";
import { checkHonoured } from "../../dist/formats/cluster/honoured.js";
import { Verdict } from "../../dist/formats/generated/handshake.js";
import { greetingFrame, helloOf, readGreeting } from "../../dist/net/handshake.js";
import { until } from "../support/net.js";
import { network } from "./network.js";

const [A, B] = ["aa", "bb"].map((byte) => byte.repeat(32));
const named = (pack) => (pack ? `the pack ${pack}` : "not packed");

for (const [version, first, second, linked] of [
  [2, A, A, true],
  [2, A, B, false],
  [2, A, undefined, false],
  [1, A, B, false],
  [1, A, undefined, true],
]) {
  const pair = [first, second].map((pack) => pack?.slice(0, 2) ?? "none").join(" and ");
  test(`under version ${version}, peers with the packs ${pair} ${linked ? "link" : "refuse each other"}`, async (t) => {
    const net = await network(t, 2);
    const a = await net.start(0, { terms: { ...net.terms, version, pack: first } });
    const b = await net.start(1, { terms: { ...net.terms, version, pack: second } });
    if (linked) {
      await a.linked(1);
    } else {
      for (const [errors, there, here] of [
        [a.refusals, second, first],
        [b.troubles, first, second],
      ]) {
        const { message } = await until("a refusal", () => errors.find((error) => error.refused));
        assert.ok(message.includes(`is ${named(there)} and ours is ${named(here)}`), message);
      }
      assert.equal(a.up.size + b.up.size, 0);
    }
    // A client names no pack, even one that names the application.
    const { welcome } = await net.dial(0, { terms: net.terms });
    assert.deepEqual(welcome.app, { name: "kv", version: 1, pack: first });
  });
}

test("a pack's hash of the wrong length is malformed", () => {
  const terms = { fingerprint: Buffer.alloc(32), protocol: "destiny", pack: "aa".repeat(300) };
  const frame = greetingFrame(helloOf(terms, 0), Verdict.VERDICT_ACCEPTED);
  assert.equal(readGreeting(frame.subarray(4)).code, "malformed");
});

test("a cluster file that names a pack admits that one alone", () => {
  const app = { name: "kv", version: 1 };
  const check = (pack) =>
    checkHonoured({ app: { ...app, hash: Buffer.from(A, "hex") } }, app, "f", pack);
  check(A);
  assert.throws(() => check(B), new RegExp(`names the pack ${A}, .* given the pack ${B}`));
});
