import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { createCrypto, createSignerKeys } from "../../dist/crypto/create-crypto.js";
import { dealKeys } from "../../dist/crypto/deal.js";
import { REPEATS_MIN } from "../../dist/formats/limits.js";
import { attestationBytes, Counter } from "../../dist/trusted/contract.js";
import { ThreshSign } from "../../dist/trusted/thresh-sign.js";
import { aggregate, verifyCertificate, verifySignature } from "../../dist/trusted/verify.js";
import { claim, promised } from "../support/keys.js";

const domain = { cluster: new Uint8Array(32).fill(7), epoch: 0 };
const { publicKeys, secrets } = dealKeys("destiny", 3);
const crypto = createCrypto(publicKeys);

/** A disk that syncs when told to, or else by itself. */
class Disk {
  saves = 0;
  constructor(records = [], { manual = false, compact = false } = {}) {
    Object.assign(this, { records, manual, compact });
  }
  load() {
    return this.records;
  }
  save(records, compacted, done) {
    this.saves++;
    const next = this.compact ? compacted() : this.records && [...this.records, ...records];
    this.sync = () => {
      this.records = next;
      done();
    };
    if (!this.manual) setImmediate(this.sync);
  }
}

function build(store, issuer = 0, keys = createSignerKeys(secrets[issuer].signer)) {
  return new ThreshSign({ issuer, domain, instances: 4, keys, store, defer: queueMicrotask });
}
const start = (store = new Disk(), issuer = 0) => promised(build(store, issuer));
const turn = () => new Promise(setImmediate);

test("a quorum's shares on one claim combine, whatever each counter held before", async () => {
  const [a, b] = [start(), start(new Disk(), 2)];
  await b.share(claim(0, 3));
  const [first, second] = [await a.share(claim(1, 5)), await b.share(claim(1, 5))];
  const signature = aggregate(crypto, [
    { replica: 0, share: first.share },
    { replica: 2, share: second.share },
  ]);
  assert.ok(verifySignature(crypto, domain, claim(1, 5), signature));
  const changes = [{ fill: 2 }, { instance: 1 }, { counter: Counter.start }];
  for (const other of [claim(1, 6), claim(2, 5), ...changes.map((c) => claim(1, 5, c))]) {
    assert.ok(!verifySignature(crypto, domain, other, signature));
  }
  assert.ok(!verifySignature(crypto, { ...domain, epoch: 1 }, claim(1, 5), signature));
  const attested = attestationBytes(domain, 2, claim(1, 5), second.share);
  assert.ok(crypto.verifySigner(2, attested, second.attestation));
});

test("a value is signed once, a skipped value never, and counters are independent", async () => {
  const signer = start();
  assert.equal(await signer.share(claim(0, 0)), "stale");
  const output = await signer.share(claim(0, 2));
  assert.equal(await signer.share(claim(0, 2, { fill: 2 })), "stale");
  assert.equal(await signer.share(claim(0, 1)), "stale");
  assert.deepEqual(await signer.share(claim(0, 2)), output);
  assert.ok((await signer.share(claim(0, 1, { instance: 3 }))).share);
  assert.ok((await signer.share(claim(0, 1, { counter: Counter.start }))).share);
});

test("a continuing certificate carries the last share however often the counter moves", async () => {
  const signer = start();
  await signer.share(claim(0, 9));
  await signer.continue(claim(1, 0));
  const certificate = await signer.continue(claim(2, 0));
  assert.deepEqual(certificate.old, { view: 1, step: 0 });
  assert.deepEqual(certificate.lastShare, { view: 0, step: 9 });
  assert.ok(verifyCertificate(crypto, domain, 0, claim(2, 0), certificate));
  const washed = { ...certificate, lastShare: { view: 0, step: 0 } };
  assert.ok(!verifyCertificate(crypto, domain, 0, claim(2, 0), washed));
  assert.ok(!verifyCertificate(crypto, domain, 1, claim(2, 0), certificate));
  assert.deepEqual((await signer.continue(claim(2, 0))).lastShare, certificate.lastShare);
  assert.equal(await signer.continue(claim(1, 0)), "stale");
  assert.equal(await signer.share(claim(1, 10)), "stale");
  assert.equal(await signer.share(claim(2, 0)), "stale");
});

for (const compact of [false, true]) {
  test(`the last shares repeat after a fence and a restart (compacted: ${compact})`, async () => {
    const disk = new Disk([], { compact });
    const before = start(disk);
    const claims = Array.from({ length: REPEATS_MIN + 1 }, (_, i) => claim(0, i + 1, { fill: i }));
    const outputs = await Promise.all(claims.map((asked) => before.share(asked)));
    await before.continue(claim(3, 0));
    const after = start(new Disk(disk.records));
    const repeats = await Promise.all(claims.map((asked) => after.share(asked)));
    assert.deepEqual(repeats, ["stale", ...outputs.slice(1)]);
    assert.equal(await after.share(claim(2, 99)), "stale");
  });
}

test("with a deep pipeline, all that can be in flight repeats after a restart", async () => {
  const keys = createSignerKeys(secrets[0].signer);
  const options = { issuer: 0, domain, instances: 4, keys, defer: queueMicrotask };
  const boot = (store) => promised(new ThreshSign({ ...options, store, pipelineDepth: 40 }));
  const disk = new Disk([], { compact: true });
  const claims = Array.from({ length: 41 }, (_, i) => claim(0, i + 1, { fill: i }));
  const before = boot(disk);
  const outputs = await Promise.all(claims.map((asked) => before.share(asked)));
  const after = boot(new Disk(disk.records));
  const repeats = await Promise.all(claims.map((asked) => after.share(asked)));
  assert.deepEqual(repeats, ["stale", ...outputs.slice(1)]);
});

test("calls share a save, are signed during it, and are answered in order after it", async () => {
  const disk = new Disk([], { manual: true });
  const keys = createSignerKeys(secrets[0].signer);
  const log = [];
  const signShare = (message) => (log.push("sign"), keys.signShare(message));
  const signer = build(disk, 0, { ...keys, signShare });
  signer.share(claim(0, 2), true, () => log.push("share"));
  signer.share(claim(0, 1), true, (result) => log.push(result));
  signer.continue(claim(1, 0), () => log.push("certificate"));
  await turn();
  // A repeat must wait too: the counter that it repeats is not durable yet.
  signer.share(claim(0, 2), false, () => log.push("repeat"));
  await turn();
  assert.deepEqual([disk.saves, log], [1, ["sign"]]);
  disk.sync();
  await turn();
  assert.deepEqual(log, ["sign", "share", "stale", "certificate"]);
  disk.sync();
  assert.equal(log.at(-1), "repeat");
});

test("changing a claim after the call changes nothing", async () => {
  const signer = start();
  const asked = claim(0, 1);
  const answer = signer.share(asked);
  asked.digest.fill(2);
  asked.value.step = 5;
  assert.deepEqual(await answer, await start().share(claim(0, 1)));
  assert.equal(await signer.share(claim(0, 1, { fill: 2 })), "stale");
});

test("without its state it refuses everything", async () => {
  const disk = new Disk();
  disk.records = undefined;
  const signer = start(disk);
  assert.equal(await signer.share(claim(9, 9)), "locked");
  assert.equal(await signer.continue(claim(9, 0)), "locked");
});

test("shown an output that it has forgotten, it locks for good", async () => {
  const lost = claim(0, 2);
  const output = await start().share(lost);
  const pasts = {
    behind: (signer) => signer.share(claim(0, 1)),
    fenced: (signer) => signer.continue(claim(5, 0)),
    contradicted: (signer) => signer.share(claim(0, 2, { fill: 9 })),
    overtaken: (signer) => signer.share(claim(0, 3)),
  };
  for (const [name, past] of Object.entries(pasts)) {
    const disk = new Disk();
    const signer = start(disk);
    await past(signer);
    assert.equal(await signer.observe(lost, output), true, name);
    assert.equal(await signer.share(claim(9, 9, { instance: 1 })), "locked");
    assert.equal(await start(new Disk(disk.records)).share(claim(9, 9)), "locked");
  }
});

test("nobody can lock it with its old outputs, another's, or forgeries", async () => {
  const signer = start();
  const outputs = [];
  for (let step = 1; step <= 2 * REPEATS_MIN; step++) {
    outputs.push(await signer.share(claim(0, step), false));
  }
  for (const [i, output] of outputs.entries()) {
    assert.equal(await signer.observe(claim(0, i + 1), output), false);
  }
  const ahead = claim(7, 7);
  assert.equal(await signer.observe(ahead, await start(new Disk(), 1).share(ahead)), false);
  assert.equal(await signer.observe(ahead, outputs[0]), false);
  assert.equal(await signer.observe(claim(NaN, -1, { instance: 99 }), outputs[0]), false);
});

test("a claim that no counter can hold is the caller's bug", () => {
  const signer = build(new Disk());
  const wrong = [{ instance: 4 }, { instance: -1 }, { counter: 2 }].map((c) => claim(0, 1, c));
  wrong.push(claim(2 ** 53, 1), claim(0, 1.5), { ...claim(0, 1), digest: new Uint8Array(33) });
  for (const asked of wrong) {
    assert.throws(() => signer.share(asked, true, assert.fail), RangeError);
    assert.throws(() => signer.continue(asked, assert.fail), RangeError);
  }
});

test("through any calls and crashes, no value has two digests and no promise is broken", async () => {
  const small = fc.nat(3);
  const kinds = fc.constantFrom("share", "share", "share", "continue", "sync", "sync", "crash");
  const steps = fc.array(fc.tuple(kinds, small, small, small), { maxLength: 60, size: "max" });
  const keys = { sign: () => new Uint8Array(64), verify: () => false, signShare: undefined };
  let [shares, promises] = [0, 0];
  const holds = async (script, compact) => {
    let disk = new Disk([], { manual: true, compact });
    let signer = build(disk, 0, keys);
    const signed = new Map();
    let fence = 0;
    for (const [kind, view, step, fill] of script) {
      const rank = 4 * view + step;
      if (kind === "share") {
        signer.share(claim(view, step, { fill }), false, (result) => {
          if (result === "stale") return;
          shares++;
          assert.ok(signed.has(rank) ? signed.get(rank) === fill : rank > fence);
          signed.set(rank, fill);
        });
      } else if (kind === "continue") {
        signer.continue(claim(view, step), ({ lastShare }) => {
          if (lastShare === undefined) return;
          promises++;
          assert.ok(4 * lastShare.view + lastShare.step >= Math.max(0, ...signed.keys()));
          fence = rank;
        });
      } else if (kind === "sync") {
        const { sync } = disk;
        disk.sync = undefined;
        sync?.();
      } else {
        disk = new Disk(disk.records, { manual: true, compact });
        signer = build(disk, 0, keys);
      }
      await null;
    }
  };
  await fc.assert(fc.asyncProperty(steps, fc.boolean(), holds), { numRuns: 500, seed: 1 });
  assert.ok(shares > 100 && promises > 100);
});
