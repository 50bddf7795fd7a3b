// What Kubernetes' own API server and controllers make of `destiny manifests`. With no node, no
// container runs: the tests say when a pod is ready and when a claim is bound.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { fails, ROOT, run, scratch, succeeds } from "../support/cli.js";
import { until } from "../support/net.js";
import { ControlPlane } from "./control-plane.js";
import { Namespace } from "./namespace.js";

const CLUSTERS = [
  { protocol: "destiny", replicas: 3, faults: 1 },
  { protocol: "dqpbft", replicas: 7, faults: 2 },
];
const [SMALLEST, LARGEST] = CLUSTERS;
const PAGE = readFileSync(join(ROOT, "docs/kubernetes.md"), "utf8");
const RESTRICTED = { "pod-security.kubernetes.io/enforce": "restricted" };
const EXPANDABLE_STORAGE = {
  apiVersion: "storage.k8s.io/v1",
  kind: "StorageClass",
  metadata: {
    name: "expandable",
    annotations: { "storageclass.kubernetes.io/is-default-class": "true" },
  },
  provisioner: "example.org/none",
  allowVolumeExpansion: true,
};

const plane = new ControlPlane();
before(() => plane.start());
after(() => plane.stop());
// Exiting, unlike dying of a signal, ends the servers and removes their folder.
for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(name, () => process.exit(1));

/** Makes a cluster in `cwd`/D, and gives a function from further flags to its manifests. */
async function generator({ protocol, replicas }, cwd = scratch()) {
  const destiny = (...args) => succeeds(run(args, { cwd }));
  await destiny("init", "--dir", "D", "--protocol", protocol, "--replicas", replicas);
  const args = ["manifests", "--cluster", "D/cluster.json", "--image", "destiny:1"];
  return async (...flags) => JSON.parse(await destiny(...args, ...flags));
}

/** Applies a new cluster's manifests in a new namespace, which `options` describe. */
async function deploy(cluster, { flags = [], ...options } = {}) {
  const cwd = scratch();
  const manifests = await generator(cluster, cwd);
  const namespace = await Namespace.create(plane, options);
  await succeeds(namespace.apply(await manifests(...flags)));
  return { cwd, manifests, namespace, ...(await namespace.podsOrRefusals()) };
}

async function makeReady(namespace, pods) {
  for (const pod of pods) await namespace.markReady(pod);
  await namespace.budgetCounts({ ready: pods.length, total: pods.length });
}

/** The size that the claim behind each pod's data volume asks for. */
async function dataSizes(namespace, pods) {
  const claims = await namespace.list("persistentvolumeclaims");
  return pods.map(({ spec }) => {
    const { claimName } = spec.volumes.find(({ name }) => name === "data").persistentVolumeClaim;
    const claim = claims.find(({ metadata }) => metadata.name === claimName);
    return claim.spec.resources.requests.storage;
  });
}

const uids = (objects) => objects.map(({ metadata }) => metadata.uid);
const setIn = ({ items }) => items.find(({ kind }) => kind === "StatefulSet");

for (const cluster of CLUSTERS) {
  const { protocol, replicas, faults } = cluster;

  test(`${protocol}: a strict server-side apply accepts every object`, async () => {
    const manifests = await generator(cluster);
    const namespace = await Namespace.create(plane);
    const longestName = "n".repeat(40);
    for (const flags of [[], ["--only", "1", "--name", longestName, "--app", "/opt/$(A).js"]]) {
      const list = await manifests(...flags);
      const applied = await succeeds(namespace.apply(list, "--server-side"));
      assert.equal(applied.match(/serverside-applied/g).length, list.items.length);
    }
    assert.deepEqual((await namespace.podsOrRefusals()).refusals, []);

    const misspelt = setIn(await manifests());
    misspelt.spec.template.spec.containers[0].workingDirectory = "/";
    await fails(namespace.apply(misspelt, "--server-side"), 1, /workingDirectory/);
  });

  test(`${protocol}: pods and claims are made under the restricted security standard`, async () => {
    const { namespace, pods, refusals } = await deploy(cluster, { labels: RESTRICTED });
    assert.deepEqual(refusals, []);
    assert.deepEqual(await dataSizes(namespace, pods), Array(replicas).fill("20Gi"));

    const { apiVersion, kind, spec } = pods[0];
    spec.containers[0].securityContext.allowPrivilegeEscalation = true;
    const lax = { apiVersion, kind, metadata: { name: "lax" }, spec };
    await fails(namespace.apply(lax), 1, /forbidden: violates PodSecurity "restricted/);
  });

  test(`${protocol}: ${faults} of ${replicas} pods can be evicted, and more only once one is back`, async () => {
    const { namespace, pods } = await deploy(cluster);
    await makeReady(namespace, pods);
    const evicted = pods.slice(0, faults);
    for (const pod of evicted) await until("a pod can be evicted", () => namespace.evict(pod));
    const successors = await Promise.all(evicted.map((pod) => namespace.successorOf(pod)));
    await namespace.budgetCounts({ ready: replicas - faults, total: replicas });
    assert.equal(await namespace.evict(pods.at(-1)), false);

    await namespace.markReady(successors[0]);
    await until("another pod can be evicted", () => namespace.evict(pods.at(-1)));
  });
}

test("while one replica has no pod, no pod of the remaining quorum can be evicted", async () => {
  const quorum = SMALLEST.replicas - SMALLEST.faults;
  const { namespace, pods, refusals } = await deploy(SMALLEST, { quota: { pods: quorum } });
  assert.equal(pods.length, quorum);
  assert.match(refusals[0], /exceeded quota/);
  await makeReady(namespace, pods);
  assert.equal(await namespace.evict(pods[0]), false);
});

for (const [cluster, only] of [
  [SMALLEST, "1"],
  [LARGEST, "0,3,6"],
]) {
  test(`with --only ${only} of ${cluster.replicas}, up to ${cluster.faults} can be evicted`, async () => {
    const { namespace, pods } = await deploy(cluster, { flags: ["--only", only] });
    await makeReady(namespace, pods);
    for (const pod of pods.splice(0, cluster.faults)) {
      await until("a pod can be evicted", () => namespace.evict(pod));
    }
    for (const pod of pods) assert.equal(await namespace.evict(pod), false);
  });
}

test("the budget replaces the one that the first release's manifests made", async () => {
  const list = await (await generator(SMALLEST))();
  const budget = list.items.find(({ kind }) => kind === "PodDisruptionBudget");
  const released = { ...budget, spec: { maxUnavailable: 1, selector: budget.spec.selector } };
  for (const flags of [[], ["--server-side"]]) {
    const namespace = await Namespace.create(plane);
    await succeeds(namespace.apply(released, ...flags));
    await succeeds(namespace.apply(budget, ...flags));
    assert.deepEqual((await namespace.get("poddisruptionbudget", "destiny")).spec, budget.spec);
  }
});

test("under a quota with ample CPU and memory, every pod is made", async () => {
  const quota = { "requests.cpu": "100", "requests.memory": "100Gi" };
  const { pods, refusals } = await deploy(SMALLEST, { quota });
  assert.deepEqual(refusals, []);
  assert.equal(pods.length, SMALLEST.replicas);
});

test("the page's steps apply a larger --disk, and restart nothing", async () => {
  await succeeds(plane.kubectl(["apply", "--filename", "-"], JSON.stringify(EXPANDABLE_STORAGE)));
  const { cwd, manifests, namespace, pods, refusals } = await deploy(SMALLEST);
  assert.deepEqual(refusals, []);
  for (const claim of await namespace.list("persistentvolumeclaims")) {
    await namespace.markBound(claim);
  }
  const [, steps] = /^## A larger disk$.*?^```sh\n(.*?)^```$/ms.exec(PAGE);
  await succeeds(namespace.shell(steps, cwd));
  assert.deepEqual(await dataSizes(namespace, pods), Array(SMALLEST.replicas).fill("40Gi"));

  const sets = await namespace.list("statefulsets");
  const kept = await until("the new StatefulSets have adopted the pods", async () => {
    const now = await namespace.list("pods");
    return now.every(({ metadata }, i) => metadata.ownerReferences[0].uid === uids(sets)[i]) && now;
  });
  assert.deepEqual(uids(kept), uids(pods));
  await succeeds(namespace.apply(await manifests("--disk", "40")));
});

test("deleting the objects deletes no claim", async () => {
  const { manifests, namespace } = await deploy(SMALLEST);
  const claims = await namespace.list("persistentvolumeclaims");
  await succeeds(namespace.kubectl(["delete", "--filename", "-"], await manifests()));
  await until("the pods are gone", async () => (await namespace.list("pods")).length === 0);
  const left = await namespace.list("persistentvolumeclaims");
  assert.deepEqual(uids(left.filter(({ metadata }) => !metadata.deletionTimestamp)), uids(claims));
});

test("applying a new image restarts nothing, and a deleted pod comes back with it", async () => {
  const { manifests, namespace, pods } = await deploy(SMALLEST);
  await makeReady(namespace, pods);
  await succeeds(namespace.apply(await manifests("--image", "destiny:2")));
  await until("the controller has seen the change", async () => {
    const sets = await namespace.list("statefulsets");
    return sets.every(({ metadata, status }) => status.observedGeneration === metadata.generation);
  });
  assert.deepEqual(uids(await namespace.list("pods")), uids(pods));

  await succeeds(namespace.kubectl(["delete", "pod", pods[0].metadata.name, "--wait=false"]));
  const { spec } = await namespace.successorOf(pods[0]);
  for (const { image } of [...spec.initContainers, ...spec.containers]) {
    assert.equal(image, "destiny:2");
  }
});
