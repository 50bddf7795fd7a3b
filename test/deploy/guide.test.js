// Follows docs/deploy.md word for word.
import assert from "node:assert/strict";
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { ROOT } from "../support/cli.js";
import { until } from "../support/net.js";
import { createHosts } from "./hosts.js";

const REPLICA = "destiny-replica";
const SIGNER = "destiny-signer";
const PATIENT = { timeout: 600_000 };

const guide = readFileSync(join(ROOT, "docs/deploy.md"), "utf8");
const members = [...guide.matchAll(/^\| `([a-z]+)` +\| `([\d.]+:\d+)` +\|$/gm)].map(
  ([, name, address]) => ({ name, address }),
);

/** The page's blocks of code, by heading. */
const blocks = new Map(
  guide
    .split(/^#+ /m)
    .map((text) => [text.split("\n")[0], [...text.matchAll(/^```\w+\n(.*?)^```$/gms)]])
    .filter(([, found]) => found.length > 0),
);
const untaken = new Set(blocks.keys());

function take(heading, count = 1) {
  const found = blocks.get(heading);
  assert.equal(found?.length, count, `the blocks under "${heading}"`);
  untaken.delete(heading);
  return found.map(([, script]) => script);
}

const send = (from, file, to, as = file) => cpSync(join(from.dir, file), join(to.dir, as));
const everywhere = (hosts, script) => Promise.all(hosts.map((host) => host.run(script)));

/** Each member's own file goes to the others, and nothing else does. */
function swap(hosts, kind) {
  for (const from of hosts) {
    for (const to of hosts) if (to !== from) send(from, `exchange/${from.name}.${kind}.json`, to);
  }
}

const statusFrom = async (host) => JSON.parse(await host.run("destiny status --dir admin --json"));

function allAgree(host) {
  return until("all replicas vote, and have one digest", async () => {
    const status = await statusFrom(host);
    const [{ digest }] = status.replicas;
    return status.replicas.every((r) => r.voting && r.digest === digest) && status;
  });
}

/** From the application to the replica's user. Gives what `createHosts` does, and the fingerprint. */
async function prepare(t, count, joining) {
  const made = await createHosts(t, members.slice(0, count));
  const { hosts, namespaces, users } = made;
  t.diagnostic(
    namespaces
      ? "The hosts are network namespaces, and nftables cuts one off."
      : "No network namespaces: the hosts use loopback ports, and SIGSTOP stands in for nftables.",
  );
  t.diagnostic(
    users
      ? "Each replica and signer has its own user."
      : "No separate users: useradd and chown are stand-ins.",
  );
  const [source, pack] = take("The application", 2);
  const author = hosts[0].neighbour("author");
  writeFileSync(join(author.dir, "app.ts"), source);
  const packed = await author.run(pack);
  for (const host of hosts) send(author, "app.mjs", host);

  await everywhere(hosts, joining);
  swap(hosts, "member");
  await everywhere(hosts, ...take("Deal"));
  swap(hosts, "dealing");
  const outputs = await everywhere(hosts, ...take("Finish"));
  const compared = outputs.map((text) => text.match(/\b[\da-f]{64}$/gm));
  const [[fingerprint, hash]] = compared;
  assert.deepEqual(compared, Array(count).fill([fingerprint, hash]));
  assert.ok(packed.includes(hash));
  assert.equal(new Set(await everywhere(hosts, "cat replica/cluster.json")).size, 1);
  await everywhere(hosts, ...take("Give the replica a user"));
  return { ...made, fingerprint };
}

/** The replica's user can do what it must, and none of these. */
async function assertDenied(host, scripts) {
  const asReplica = (script) => host.run(`${host.services.asUserOf(REPLICA)} sh -c '${script}'`);
  await asReplica("cat replica/replica.key && touch replica/x && rm replica/x");
  for (const script of scripts) {
    await assert.rejects(asReplica(script), /Permission denied|Operation not permitted/, script);
  }
}

/** Cuts off the primary's host until the others have replaced it. */
async function rehearse({ hosts, namespaces }) {
  const [cut, call, heal] = take("Rehearse a failure", 3);
  const { primary } = await allAgree(hosts[0]);
  const others = hosts.toSpliced(primary, 1);
  const victim = hosts[primary].services.running.get(REPLICA);
  await (namespaces ? hosts[primary].run(cut) : victim.kill("SIGSTOP"));
  for (const output of await everywhere(others, call)) assert.match(output, /admin +acme/);
  const during = await until("the others have a new primary", async () => {
    const status = await statusFrom(others[0]);
    return ![null, primary].includes(status.primary) && status;
  });
  assert.equal(during.replicas[primary].up, false);
  await (namespaces ? hosts[primary].run(heal) : victim.kill("SIGCONT"));
  await allAgree(hosts[primary]);
  return { healed: hosts[primary], others, call };
}

test("four members who trust nobody run their own application", PATIENT, async (t) => {
  assert.equal(members.length, 4);
  const made = await prepare(t, 4, ...take("Join"));
  const { hosts, users, fingerprint } = made;
  const [first] = hosts;
  await everywhere(hosts, ...take("Start"));
  assert.equal((await allAgree(first)).cluster, fingerprint);
  assert.match(await first.run(...take("Check")), /4 of 4 replicas vote/);

  const skip = !users && "there is only one user";
  await t.test("the replica's user cannot touch its code, settings or admin key", { skip }, () =>
    assertDenied(first, [
      "cat admin/client.key",
      ": >> app.mjs",
      "mv replica/replica.json replica/old",
      ": >> replica/cluster.json",
      "mv replica old",
    ]),
  );

  await t.test("a client is admitted, writes, and is revoked", async () => {
    const [keygen, admit, program, write, revoke] = take("Admit clients", 5);
    const alice = first.neighbour("alice");
    await alice.run(keygen);
    send(alice, "alice.pub", first);
    assert.match(await first.run(admit), /writer +alice/);
    send(first, "admin/cluster.json", alice, "cluster.json");
    mkdirSync(join(alice.dir, "node_modules"));
    symlinkSync(ROOT, join(alice.dir, "node_modules/destiny-bft"));
    writeFileSync(join(alice.dir, "claim.mjs"), program);
    assert.match(await alice.run(write), /wonderland/);
    await assert.rejects(alice.run(write), /That name is taken/);
    await first.run(revoke);
    await assert.rejects(alice.run(write), /Exit 1 .*(revoked|does not know|not known)/s);
  });

  await t.test("root restores a backup, and the replica's user runs on it", async () => {
    await first.run(take("Back up", 2).join(""));
    await allAgree(first);
  });

  await t.test("the others go on while the primary's host is cut off", () => rehearse(made));
});

test("three members run it with signers", PATIENT, async (t) => {
  const [joining, signerUser, startSigner] = take("With a signer", 3);
  const made = await prepare(t, 3, joining);
  const { hosts, users } = made;
  await everywhere(hosts, [signerUser, ...take("Start"), startSigner].join(""));

  const skip = !users && "there is only one user";
  await t.test("the replica's user cannot touch the signer's files", { skip }, () =>
    assertDenied(hosts[0], [
      "cat replica/signer/signer.key",
      ": >> replica/signer/counters",
      "rm -f replica/signer/counters",
      "mv replica/signer replica/old",
    ]),
  );

  await t.test("a host that was cut off makes the quorum while a signer is dead", async () => {
    const { healed, others, call } = await rehearse(made);
    const [{ services }] = others;
    const dead = services.running.get(SIGNER);
    dead.kill("SIGKILL");
    await dead.ended;
    await healed.run(call);
    await services.start(SIGNER);
    await assert.rejects(services.start(SIGNER), /in use by another signer/);
    await allAgree(healed);
  });
});

test("no block of the guide was left out", () => assert.deepEqual([...untaken], []));
