// The manifests with no Kubernetes: objects are checked against its schemas, and the containers'
// command lines run as plain processes in our own imitation of a pod. That shows that the commands,
// mounted files and probe paths fit together. It does not show that Kubernetes accepts the objects,
// nor anything of quotas, evictions or updates: `npm run test:kubernetes` asks a real API server.
// Neither runs an image, or has a kubelet's users, file ownership, Services or volumes.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { delimiter, join, relative } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { StatefulSet } from "kubernetes-models/apps/v1/StatefulSet";
import { PodDisruptionBudget } from "kubernetes-models/policy/v1/PodDisruptionBudget";
import { ConfigMap } from "kubernetes-models/v1/ConfigMap";
import { Service } from "kubernetes-models/v1/Service";
import { parseCluster } from "../../dist/formats/cluster/cluster.js";
import { succeeds } from "../support/cli.js";
import { CLI, createCluster, destiny, editJson } from "../support/cluster.js";
import { startLoad } from "../support/load.js";
import { until } from "../support/net.js";

const MODELS = { ConfigMap, PodDisruptionBudget, Service, StatefulSet };
const DOCS = fs.readFileSync(new URL("../../docs/kubernetes.md", import.meta.url), "utf8");

const manifests = ({ clusterFile }, ...flags) =>
  destiny("manifests", "--cluster", clusterFile, "--image", "destiny:1", ...flags);

async function generate(cluster, ...flags) {
  const { stdout } = await manifests(cluster, ...flags);
  const { items } = JSON.parse(stdout);
  for (const item of items) new MODELS[item.kind](item).validate();
  const find = (kind, name) => items.find((i) => i.kind === kind && i.metadata.name === name);
  return { stdout, items, find };
}

/** The script that the docs have an operator run in an init container. */
function documented(container, word) {
  return new RegExp(`-c ${container} -- sh -c '(.*${word}.*)'`).exec(DOCS)[1];
}

/** Imitates a pod: a container is a process, a volume is a directory, and a mount is a file or link within one. */
function podOf(t, cluster, find, { id, dir, address }) {
  const { template, volumeClaimTemplates } = find("StatefulSet", `destiny-${id}`).spec;
  const root = join(cluster.dir, `pod-${id}`);
  const bin = join(root, "bin");
  fs.mkdirSync(bin, { recursive: true });
  fs.symlinkSync(CLI, join(bin, "destiny"));
  const env = { ...process.env, PATH: bin + delimiter + process.env.PATH };

  function mount({ workingDir, volumeMounts: [home, ...mounts] }) {
    assert.equal(home.mountPath, workingDir);
    assert.ok(volumeClaimTemplates.some(({ metadata }) => metadata.name === home.name));
    const cwd = join(root, home.name);
    fs.mkdirSync(cwd, { recursive: true });
    for (const { name, mountPath, subPath } of mounts) {
      const { configMap, secret } = template.spec.volumes.find((volume) => volume.name === name);
      const path = join(cwd, relative(workingDir, mountPath));
      if (fs.existsSync(path)) continue;
      if (secret) fs.copyFileSync(join(dir, subPath), path);
      else if (configMap) {
        const text = find("ConfigMap", configMap.name)
          .data[subPath].replace(
            /destiny-(\d):7400/g,
            (_, i) => `127.0.0.1:${cluster.replicas[i].address.port}`,
          )
          .replace(/0\.0\.0\.0:740(\d)/g, (_, i) => `127.0.0.1:${address.port + Number(i)}`);
        fs.writeFileSync(path, text);
      } else {
        fs.mkdirSync(join(root, name), { recursive: true });
        fs.symlinkSync(join(root, name), path);
      }
    }
    return cwd;
  }

  const running = [];
  function run(container) {
    const [command, ...args] = container.command;
    const child = spawn(command, args, {
      cwd: mount(container),
      env,
      stdio: ["ignore", "ignore", 2],
    });
    running.push({ child, exit: once(child, "exit") });
    return running.at(-1).exit;
  }
  const stop = (signal) =>
    Promise.all(running.splice(0).map(({ child, exit }) => (child.kill(signal), exit)));
  t.after(() => stop("SIGKILL"));

  return {
    root,
    stop,
    /** `operator` gives what to run in an init container that waits, and its standard input. */
    async start(operator) {
      for (const container of template.spec.initContainers) {
        const exit = run(container);
        const [script, input] = operator(container.name) ?? [];
        if (script) execFileSync("sh", ["-c", script], { cwd: mount(container), env, input });
        assert.deepEqual(await exit, [0, null]);
      }
      template.spec.containers.forEach(run);
    },
    async probe() {
      const [{ startupProbe, livenessProbe, readinessProbe, ports }] = template.spec.containers;
      for (const { httpGet } of [startupProbe, livenessProbe, readinessProbe]) {
        const { containerPort } = ports.find(({ name }) => name === httpGet.port);
        const url = `http://127.0.0.1:${address.port + containerPort - 7400}${httpGet.path}`;
        await until(`${url} succeeds`, async () => (await fetch(url)).ok);
      }
    },
  };
}

test("in imitated pods, the manifests' command lines run a pack, and survive a lost directory", async (t) => {
  const cluster = await createCluster();
  const [source, pack] = ["store.mjs", "pack.mjs"].map((name) => join(cluster.dir, name));
  const store = fileURLToPath(new URL("../../dist/apps/kv/app.js", import.meta.url));
  fs.writeFileSync(
    source,
    `import { kvApp } from ${JSON.stringify(store)}; export default { ...kvApp, name: "packed" };`,
  );
  await succeeds(destiny("app", "pack", source, "--out", pack));
  const { find, stdout } = await generate(cluster, "--app", pack);
  const pods = cluster.replicas.map((replica) => podOf(t, cluster, find, replica));
  t.after(() => cluster.close());
  const { seed } = JSON.parse(fs.readFileSync(join(cluster.replicas[0].dir, "signer/signer.key")));
  assert.ok(!stdout.includes(seed));

  await Promise.all(
    cluster.replicas.map(({ id, dir }) =>
      pods[id].start((name) => {
        const archive = execFileSync("tar", ["-C", dir, "-c", name.replace("wait-for-", "")]);
        return [documented(name, "tar"), archive];
      }),
    ),
  );
  await Promise.all(pods.map((pod) => pod.probe()));
  assert.match(await succeeds(cluster.cli("status", "--json")), /"packed/);
  const load = await startLoad(cluster);
  await load.progress();

  const [, , pod] = pods;
  for (const exit of await pod.stop("SIGTERM")) assert.deepEqual(exit, [0, null]);
  fs.rmSync(join(pod.root, "data"), { recursive: true });
  await pod.start((name) => (name === "wait-for-data" ? [documented(name, "rejoin")] : undefined));
  await pod.probe();

  await pod.stop("SIGKILL");
  fs.rmSync(join(pod.root, "signer"), { recursive: true });
  await pod.start((name) => (name === "wait-for-signer" ? [documented(name, "mkdir")] : undefined));
  await until("it knows", async () =>
    (await cluster.replicas[2].metrics()).get("destiny_signer_locked"),
  );
  await load.progress();
  await load.finish();
  await cluster.converged([0, 1, 2]);
});

test("one member's manifests fit the schemas and keep the others' addresses, and names stay text", async (t) => {
  const cluster = await createCluster(t, { protocol: "dqpbft" });
  const name = '"}], "kind": $(HOME) #';
  editJson(cluster.clusterFile, ({ replicas }) => (replicas[0].name = name));
  const { items, find } = await generate(cluster, "--only", "1", "--name", "x", "--app", "$(A).js");
  const file = parseCluster(JSON.parse(find("ConfigMap", "x-cluster").data["cluster.json"]));
  assert.equal(file.fingerprint, cluster.cluster.fingerprint);
  assert.equal(file.replicas[0].name, name);
  assert.deepEqual(
    file.replicas.map(({ address }) => address.host),
    ["127.0.0.1", "x-1", "127.0.0.1", "127.0.0.1"],
  );
  assert.equal(items.filter(({ kind }) => kind === "StatefulSet").length, 1);
  const set = find("StatefulSet", "x-1");
  const { containers } = set.spec.template.spec;
  assert.deepEqual(
    containers.map(({ command }) => command.at(-1)),
    ["$$(A).js"],
  );

  containers[0].ports[0].containerPort = "many";
  assert.throws(() => new StatefulSet(set).validate(), /containerPort/);
  assert.match((await manifests(cluster, "--only", "4")).stderr, /has replicas 0 to 3/);
  assert.equal((await manifests(cluster, "--name", "Not A Label")).code, 2);
});
