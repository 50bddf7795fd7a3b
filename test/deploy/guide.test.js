// Follows docs/deploy.md word for word.
import assert from "node:assert/strict";
import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { until } from "../support/net.js";
import { createHosts } from "./hosts.js";

const guide = readFileSync(new URL("../../docs/deploy.md", import.meta.url), "utf8");
const members = [...guide.matchAll(/^\| `([a-z]+)` +\| `([\d.]+:\d+)` +\|$/gm)].map(
  ([, name, address]) => ({ name, address }),
);

/** The page's shell blocks, by heading. Each must be taken once. */
const blocks = new Map(
  guide
    .split(/^#+ /m)
    .map((text) => [text.split("\n")[0], [...text.matchAll(/^```sh\n(.*?)^```$/gms)]])
    .filter(([, found]) => found.length > 0),
);

function take(heading, count) {
  const found = blocks.get(heading);
  assert.equal(found?.length, count, `the commands under "${heading}"`);
  blocks.delete(heading);
  return found.map(([, script]) => script);
}

/** Each member's own file goes to the others, and nothing else does. */
function swap(hosts, kind) {
  for (const from of hosts) {
    const file = join("exchange", `${from.name}.${kind}.json`);
    for (const to of hosts) if (to !== from) cpSync(join(from.dir, file), join(to.dir, file));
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

test("three members follow the deployment guide", { timeout: 600_000 }, async (t) => {
  assert.equal(members.length, 3);
  const { hosts, namespaces, users } = await createHosts(t, members);
  t.diagnostic(
    namespaces
      ? "The hosts are network namespaces, and nftables cuts one off."
      : "No network namespaces: the hosts use loopback ports, and SIGSTOP stands in for nftables.",
  );
  t.diagnostic(
    users
      ? "Each replica and signer has its own user."
      : "No separate users: useradd, chown and setpriv are stand-ins.",
  );
  const everywhere = (script) => Promise.all(hosts.map((host) => host.run(script)));
  const [first] = hosts;

  await everywhere(...take("Join", 1));
  swap(hosts, "member");
  await everywhere(...take("Deal", 1));
  swap(hosts, "dealing");
  const outputs = await everywhere(...take("Finish", 1));
  const fingerprints = outputs.map((text) => /^Fingerprint: ([\da-f]{64})$/m.exec(text)[1]);
  assert.equal(new Set(fingerprints).size, 1);
  assert.equal(new Set(await everywhere("cat replica/cluster.json")).size, 1);

  await everywhere(...take("Separate the users", 1));
  const [signer, replica] = take("Start", 2);
  const services = await Promise.all(
    hosts.map((host) => Promise.all([host.start(signer), host.start(replica)])),
  );
  const { primary, cluster } = await allAgree(first);
  assert.equal(cluster, fingerprints[0]);
  assert.match(await first.run(...take("Check", 1)), /3 of 3 replicas vote/);

  const skip = !users && "there is only one user";
  await t.test("the replica's user cannot touch the signer's files", { skip }, async () => {
    const asReplica = (script) => first.run(`${replica.split(" -- ")[0]} -- sh -c '${script}'`);
    await asReplica(
      "cat replica/replica.key && mv replica/data.lock replica/x && mv replica/x replica/data.lock",
    );
    for (const script of [
      "cat replica/signer/signer.key",
      "cat admin/client.key",
      ": >> replica/signer/counters",
      "rm -f replica/signer/counters",
      "mv replica/signer replica/old",
      "mv replica/replica.json replica/old",
      ": >> replica/cluster.json",
      "mv replica old",
    ]) {
      await assert.rejects(asReplica(script), /Permission denied|Operation not permitted/, script);
    }
  });

  await t.test("a client is admitted, writes, and is revoked", async () => {
    const [keygen, admit, write, revoke] = take("Admit clients", 4);
    await first.run(keygen);
    assert.match(await first.run(admit), /writer +alice/);
    assert.match(await first.run(write), /green/);
    await first.run(revoke);
    await assert.rejects(first.run(write), /Exit [13] .*(revoked|does not know|not known)/s);
  });

  const [cut, write, heal] = take("Rehearse a failure", 3);
  let count = 0;
  const writeFrom = async (writers) => {
    for (const host of writers) assert.equal(await host.run(write), `${++count}\n`);
  };

  await t.test("writes continue while the primary's host is cut off, and it returns", async () => {
    const others = hosts.filter((_, id) => id !== primary);
    const [, victim] = services[primary];
    await (namespaces ? hosts[primary].run(cut) : victim.kill("SIGSTOP"));
    await writeFrom(others);
    const during = await until("the others have a new primary", async () => {
      const status = await statusFrom(others[0]);
      return ![null, primary].includes(status.primary) && status;
    });
    assert.equal(during.replicas[primary].up, false);
    await (namespaces ? hosts[primary].run(heal) : victim.kill("SIGCONT"));
    await allAgree(hosts[primary]);
  });

  await t.test("the healed host makes the quorum while another's signer is dead", async () => {
    const id = (primary + 1) % hosts.length;
    const [dead] = services[id];
    dead.kill("SIGKILL");
    await dead.ended;
    await writeFrom([hosts[primary]]);
    await hosts[id].start(signer);
    await assert.rejects(hosts[id].run(signer), /in use by another signer/);
    await allAgree(first);
  });

  assert.deepEqual([...blocks.keys()], [], "commands in the guide that were not run");
});
