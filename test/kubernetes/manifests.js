// What Kubernetes' own API server and controllers make of `destiny manifests`. With no node, no
// container runs: the tests say when a pod is ready and when a claim is bound.
//
// A `todo` states the right outcome where the manifests have a known fault. Its parent test sets the
// scene, and fails if anything but that fault is in the way.
import assert from "node:assert/strict";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { fails, run, scratch, succeeds } from "../support/cli.js";
import { until } from "../support/net.js";
import { ControlPlane } from "./control-plane.js";
import { Namespace } from "./namespace.js";

const CLUSTERS = [
  { protocol: "destiny", replicas: 3, faults: 1 },
  { protocol: "dqpbft", replicas: 7, faults: 2 },
];
const [SMALLEST] = CLUSTERS;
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

/** Makes a cluster, and gives a function from further flags to its manifests. */
async function generator({ protocol, replicas }) {
  const dir = scratch();
  await succeeds(run(["init", "--dir", dir, "--protocol", protocol, "--replicas", replicas]));
  const args = ["manifests", "--cluster", join(dir, "cluster.json"), "--image", "destiny:1"];
  return async (...flags) => JSON.parse(await succeeds(run([...args, ...flags])));
}

/** Applies a new cluster's manifests in a new namespace, which `options` describe. */
async function deploy(cluster, options) {
  const manifests = await generator(cluster);
  const namespace = await Namespace.create(plane, options);
  await succeeds(namespace.apply(await manifests()));
  return { manifests, namespace, ...(await namespace.podsOrRefusals()) };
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

test("while one replica has no pod", async (t) => {
  const quorum = SMALLEST.replicas - SMALLEST.faults;
  const { namespace, pods, refusals } = await deploy(SMALLEST, { quota: { pods: quorum } });
  assert.equal(pods.length, quorum);
  assert.match(refusals[0], /exceeded quota/);
  await makeReady(namespace, pods);
  const evicted = await namespace.evict(pods[0]);

  const todo = "the budget's maxUnavailable counts only the StatefulSets that have a pod";
  await t.test("no pod of the remaining quorum can be evicted", { todo }, () => {
    assert.ok(!evicted, `One of the last ${quorum} pods was evicted`);
  });
});

test("under a quota with ample CPU and memory", async (t) => {
  const quota = { "requests.cpu": "100", "requests.memory": "100Gi" };
  const { pods, refusals } = await deploy(SMALLEST, { quota });
  for (const refusal of refusals) {
    assert.match(
      refusal,
      /must specify (requests\.\w+ for: wait-for-data,wait-for-signer(; |$))+$/,
    );
  }

  const todo = "the init containers request no CPU or memory, so the quota refuses the pods";
  await t.test("every pod is made", { todo }, () => {
    assert.equal(pods.length, SMALLEST.replicas, refusals[0]);
  });
});

test("when a larger --disk is applied, on storage that can grow", async (t) => {
  await succeeds(plane.kubectl(["apply", "--filename", "-"], JSON.stringify(EXPANDABLE_STORAGE)));
  const { manifests, namespace, pods, refusals } = await deploy(SMALLEST);
  assert.deepEqual(refusals, []);
  for (const claim of await namespace.list("persistentvolumeclaims")) {
    await namespace.markBound(claim);
  }
  const { code, stderr } = await namespace.apply(await manifests("--disk", "40"));
  const refusal = /updates to statefulset spec for fields other than .* are forbidden/.exec(stderr);
  assert.ok(code === 0 || refusal, stderr);
  const sizes = await dataSizes(namespace, pods);

  const todo = "the size is in volumeClaimTemplates, which a StatefulSet may not change";
  await t.test("it is accepted, and every data claim grows", { todo }, () => {
    assert.equal(code, 0, refusal?.[0]);
    assert.deepEqual(sizes, Array(SMALLEST.replicas).fill("40Gi"));
  });
});

test("applying a new image restarts nothing, and a deleted pod comes back with it", async () => {
  const { manifests, namespace, pods } = await deploy(SMALLEST);
  await makeReady(namespace, pods);
  await succeeds(namespace.apply(await manifests("--image", "destiny:2")));
  await until("the controller has seen the change", async () => {
    const sets = await namespace.list("statefulsets");
    return sets.every(({ metadata, status }) => status.observedGeneration === metadata.generation);
  });
  const uids = (objects) => objects.map(({ metadata }) => metadata.uid);
  assert.deepEqual(uids(await namespace.list("pods")), uids(pods));

  await succeeds(namespace.kubectl(["delete", "pod", pods[0].metadata.name, "--wait=false"]));
  const { spec } = await namespace.successorOf(pods[0]);
  for (const { image } of [...spec.initContainers, ...spec.containers]) {
    assert.equal(image, "destiny:2");
  }
});
