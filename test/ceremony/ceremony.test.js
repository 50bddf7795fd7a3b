import assert from "node:assert/strict";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { readRoster } from "../../dist/cli/ceremony/exchange.js";
import { makeDealing } from "../../dist/cli/ceremony/joint-feldman.js";
import { dealShares, finishCeremony, joinCeremony } from "../../dist/cli/ceremony/steps.js";
import { Workspace } from "../../dist/cli/ceremony/workspace.js";
import { blsPublicKey, blsSigner } from "../../dist/crypto/bls.js";
import { createCrypto } from "../../dist/crypto/create-crypto.js";
import { ed25519Key } from "../../dist/crypto/ed25519.js";
import { seal } from "../../dist/crypto/sealed-box.js";
import { loadClientKey } from "../../dist/files/client-key.js";
import { toJson } from "../../dist/formats/cluster/cluster.js";
import { PROTOCOL_NAMES, replicasMin, thresholdsOf } from "../../dist/formats/protocols.js";
import { loadSignerSecrets } from "../../dist/host/directories/signer-dir.js";
import { openLocalSigner } from "../../dist/host/signer/local.js";
import { editJson } from "../support/cluster.js";
import { claim, hex, promised, scratch } from "../support/keys.js";
import * as messages from "../../dist/cli/ceremony/messages.js";
import "../support/faults.js";

/** Members m0, m1, ... who have all joined, and share one folder. */
function gather(t, protocol = "destiny", replicas = replicasMin(protocol)) {
  const root = scratch(t);
  const exchange = join(root, "exchange");
  const members = Array.from({ length: replicas }, (_, i) => ({
    ...{ exchange, protocol, replicas },
    ...{ name: `m${i}`, dir: join(root, `m${i}`), address: `host-${i}.example:7400` },
  }));
  members.toReversed().forEach(joinCeremony);
  return { members, exchange, file: (name) => join(exchange, `${name}.json`) };
}

const write = (file, json) => fs.writeFileSync(file, JSON.stringify(toJson(json)));

/** Publishes another member file for a member, with a good signature. */
function signMember({ dir, exchange, name }, change) {
  const { member, secrets } = new Workspace(dir).load();
  const changed = { ...member, ...change };
  changed.signature = ed25519Key(secrets.identity).sign(messages.memberHash(changed));
  write(join(exchange, `${name}.member.json`), messages.memberToJson(changed));
  return changed;
}

test("a ceremony makes a version 2 file, whose time no one member's clock decides", (t) => {
  const times = [
    "2190-01-01T00:00:00.000Z",
    "2027-01-31T09:00:00.000Z",
    "1999-01-01T00:00:00.000Z",
  ];
  const { members } = gather(t);
  for (const [i, member] of members.entries()) {
    const signed = messages.memberToJson(signMember(member, { joined: times[i] }));
    editJson(join(member.dir, ".ceremony/ceremony.key"), (key) => (key.member = toJson(signed)));
  }
  members.forEach(dealShares);
  const { version, created, app } = finishCeremony(members[0]).cluster;
  assert.deepEqual([version, created, app], [2, times[1], undefined]);
});

test("a member who joined with the first release is named", (t) => {
  const { members } = gather(t);
  signMember(members[1], { joined: undefined });
  assert.throws(() => dealShares(members[0]), /m1 joined with an older release/);
});

for (const [protocol, count] of [...PROTOCOL_NAMES.map((name) => [name]), ["destiny", 8]]) {
  test(`${protocol}, N = ${count ?? "least"}: one cluster file, and keys that sign`, (t) => {
    const { members } = gather(t, protocol, count);
    members.forEach(dealShares);
    const replicas = members.map(finishCeremony);
    const files = replicas.map(({ clusterFile }) => fs.readFileSync(clusterFile, "utf8"));
    assert.equal(new Set(files).size, 1);
    const { cluster } = replicas[0];
    const crypto = createCrypto(cluster);
    const message = Buffer.from("block");
    for (const [key, threshold] of Object.entries(thresholdsOf(protocol, members.length))) {
      const shares = replicas.slice(-threshold).map((r) => {
        const secret = key === "trusted" ? loadSignerSecrets(r).share : r.secrets.shares[key];
        return { replica: r.id, share: blsSigner(secret)(message) };
      });
      assert.ok(crypto.verifyGroup(key, message, crypto.combine(key, shares)));
      assert.ok(!crypto.verifyGroup(key, message, crypto.combine(key, shares.slice(1))));
    }
    for (const [id, { dir }] of replicas.entries()) {
      const admin = loadClientKey(join(dir, "client.key"));
      assert.equal(hex(admin.publicKey), hex(cluster.clients[id].key));
      assert.ok(!fs.existsSync(join(dir, ".ceremony")));
    }
  });
}

test("a member's secrets are private, and in no file that it sends", (t) => {
  const { members, exchange } = gather(t);
  members.forEach(dealShares);
  const sent = fs.readdirSync(exchange).map((f) => fs.readFileSync(join(exchange, f), "utf8"));
  const { dir } = members[0];
  assert.equal(fs.statSync(join(dir, ".ceremony/ceremony.key")).mode & 0o777, 0o600);
  const { polynomials, ...seeds } = new Workspace(dir).load().secrets;
  for (const secret of [...Object.values(seeds), ...Object.values(polynomials).flat()]) {
    assert.ok(!sent.join().includes(hex(secret)));
  }
});

const other = new Uint8Array(32).fill(1);
const BAD_DEALINGS = {
  "does not match the commitments": ({ dealing, roster }) => {
    dealing.sealed[0] = seal(new Uint8Array(128).fill(1), roster[0].sealingKey);
  },
  "does not open": ({ dealing }) => dealing.sealed.reverse(),
  "one box per member": ({ dealing }) => dealing.sealed.pop(),
  "not the one that its member file pledged": ({ dealing }) => {
    dealing.commitments.trusted[0] = blsPublicKey(other);
  },
};

/** These are pledged from the start, so the pledge does not catch them. */
const BAD_COMMITMENTS = {
  "commitments.trusted has 3 points, not 2": ({ trusted }) => trusted.push(blsPublicKey(other)),
  "commitments.execution has a point outside the group": ({ execution }) => {
    execution[0] = Uint8Array.of(0xc0, ...new Uint8Array(47));
  },
};

for (const reason of [...Object.keys(BAD_DEALINGS), ...Object.keys(BAD_COMMITMENTS)]) {
  test(`a bad dealing names its sender: ${reason}`, (t) => {
    const { members, exchange, file } = gather(t);
    const { member, secrets } = new Workspace(members[2].dir).load();
    const { commitments } = makeDealing("m2", [], secrets);
    BAD_COMMITMENTS[reason]?.(commitments);
    const pledge = messages.pledgeOf(member.identityKey, commitments);
    const roster = readRoster(exchange, signMember(members[2], { pledge }));
    const dealing = { ...makeDealing("m2", roster, secrets), commitments };
    BAD_DEALINGS[reason]?.({ dealing, roster });
    dealing.signature = ed25519Key(secrets.identity).sign(messages.dealingHash(dealing));
    write(file("m2.dealing"), messages.dealingToJson(dealing));
    members.slice(0, 2).forEach(dealShares);
    assert.throws(() => finishCeremony(members[0]), RegExp(`m2 signed a bad dealing: .*${reason}`));
    assert.deepEqual(fs.readdirSync(members[0].dir), [".ceremony"]);
  });
}

test("a file changed on the way blames nobody, and the step works once it is resent", (t) => {
  const { members, file } = gather(t);
  const withChange = (name, change, step, message) => {
    const good = fs.readFileSync(file(name));
    editJson(file(name), change);
    assert.throws(() => step(members[0]), message);
    fs.writeFileSync(file(name), good);
  };
  withChange("m1.member", (m) => (m.address = "evil:1"), dealShares, /changed after m1 signed/);
  withChange("m1.member", (m) => delete m.pledge, dealShares, /m1.member.json: pledge is missing/);
  members.forEach(dealShares);
  withChange("m1.dealing", (d) => d.sealed.reverse(), finishCeremony, /Ask m1 to send it again/);
  withChange("m1.dealing", (d) => (d.version = 2), finishCeremony, /version 2.*Upgrade/);
  assert.equal(finishCeremony(members[0]).id, 0);
});

test("files saved again as UTF-16 with CRLF still carry their signatures", (t) => {
  const { members, exchange } = gather(t);
  members.forEach(dealShares);
  for (const path of fs.readdirSync(exchange).map((name) => join(exchange, name))) {
    const text = fs.readFileSync(path, "utf8").replaceAll("\n", "\r\n");
    fs.writeFileSync(path, `\ufeff${text}`, "utf16le");
  }
  members.forEach(dealShares);
  assert.equal(new Set(members.map((m) => finishCeremony(m).cluster.fingerprint)).size, 1);
});

test("a member that shows two faces is named, and nobody deals to a second roster", (t) => {
  const { members } = gather(t);
  dealShares(members[0]);
  dealShares(members[2]);
  signMember(members[2], { sealingKey: ed25519Key(other).publicKey });
  dealShares(members[1]);
  assert.throws(() => dealShares(members[0]), /already dealt, .* files for m2/);
  assert.throws(() => finishCeremony(members[1]), /m0 dealt for another ceremony.* for m2/);
});

test("a dealing from another ceremony is refused", (t) => {
  const [ours, theirs] = [gather(t), gather(t)];
  [...ours.members, ...theirs.members].forEach(dealShares);
  fs.copyFileSync(theirs.file("m1.dealing"), ours.file("m1.dealing"));
  assert.throws(() => finishCeremony(ours.members[0]), /dealing of m1 .* another ceremony/);
});

test("nothing is revealed until the roster is whole and agrees", (t) => {
  const { members, file } = gather(t);
  const [own] = members;
  const { member } = new Workspace(own.dir).load();
  const cases = [
    [{ protocol: "hybster" }, /m1 joined with protocol "hybster", and this member with "destiny"/],
    [{ rules: { ...member.rules, window: 9 } }, /m1 joined with rules.window 9/],
    [{ address: member.address }, /m0 and m1 both have the address/],
    [{ signerKey: member.signerKey }, /m0 and m1 both have the key/],
    [{ signerKey: undefined }, /member file of m1 is bad: signerKey/],
    [{ sealingKey: new Uint8Array(32) }, /member file of m1 is bad: sealingKey/],
  ];
  for (const [change, message] of cases) {
    signMember(members[1], change);
    assert.throws(() => dealShares(own), message);
  }
  fs.rmSync(file("m1.member"));
  assert.throws(() => dealShares(own), /Expected 3 members, .* 2: m0, m2/);
  assert.ok(!fs.existsSync(file("m0.dealing")));
});

test("steps out of order say what to do, and each can be run again", (t) => {
  const { members, exchange, file } = gather(t);
  const [own] = members;
  const stranger = { ...own, dir: join(exchange, "..", "new") };
  assert.throws(() => dealShares(stranger), /"destiny ceremony join" first/);
  assert.throws(() => finishCeremony(stranger), /"destiny ceremony join" first/);
  assert.throws(() => joinCeremony(stranger), /m0.member.json already exists/);
  assert.throws(() => joinCeremony({ ...stranger, name: "../x" }), /name: expected a name/);
  assert.throws(() => joinCeremony({ ...own, replicas: 5 }), /has already joined/);
  assert.throws(() => finishCeremony(own), /"destiny ceremony deal" first/);
  for (const [step, name] of [
    [joinCeremony, "m0.member"],
    [dealShares, "m0.dealing"],
  ]) {
    step(own);
    const first = JSON.parse(fs.readFileSync(file(name)));
    fs.rmSync(file(name));
    step(own);
    assert.deepEqual(JSON.parse(fs.readFileSync(file(name))), first);
  }
  assert.throws(() => finishCeremony(own), /lacks m1.dealing.json, m2.dealing.json/);
  members.forEach(dealShares);
  finishCeremony(own);
  assert.throws(() => joinCeremony(own), /never overwrites/);
  assert.throws(() => dealShares(own), /its ceremony is over/);
});

test("finishing again never rewinds a signer", async (t) => {
  const { members } = gather(t);
  members.forEach(dealShares);
  const [own] = members;
  const [workspace, backup] = [join(own.dir, ".ceremony"), join(scratch(t), "backup")];
  fs.cpSync(workspace, backup, { recursive: true });
  const vote = async (fill) => {
    const events = { onFailure: assert.fail, onWarning() {} };
    const local = await openLocalSigner(finishCeremony(own), events);
    const result = await promised(local.signer).share(claim(0, 1, { fill }));
    await local.close();
    return result;
  };
  assert.ok((await vote(1)).share);
  assert.equal(await vote(2), "stale");
  fs.rmSync(join(own.dir, "signer"), { recursive: true });
  assert.equal(await vote(2), "locked");
  fs.cpSync(backup, workspace, { recursive: true });
  assert.throws(() => finishCeremony(own), /never overwrites/);
  assert.ok(!fs.existsSync(join(own.dir, "signer")));
});

test("a finish that fails at any move or deletion can be run again", (t) => {
  const { members } = gather(t);
  members.forEach(dealShares);
  let left;
  for (const name of ["renameSync", "unlinkSync", "rmSync"]) {
    const real = fs[name];
    t.mock.method(fs, name, (...args) => (left-- === 0 ? assert.fail("power cut") : real(...args)));
  }
  syncBuiltinESMExports();
  t.after(() => (t.mock.restoreAll(), syncBuiltinESMExports()));
  let cuts = 0;
  for (; ; cuts++) {
    const copy = { ...members[0], dir: `${members[0].dir}-${cuts}` };
    fs.cpSync(members[0].dir, copy.dir, { recursive: true });
    left = cuts;
    try {
      finishCeremony(copy);
      break;
    } catch (error) {
      assert.match(error.message, /power cut/);
    } finally {
      left = -1;
    }
    const both = ["signer", ".ceremony/ceremony.key"].map((path) => join(copy.dir, path));
    assert.ok(!both.every((path) => fs.existsSync(path)));
    assert.ok(loadSignerSecrets(finishCeremony(copy)));
  }
  assert.ok(cuts >= 10);
});
