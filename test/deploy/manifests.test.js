// What `npm run test:kubernetes` shows that Kubernetes needs of the objects, without Kubernetes.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { manifestsOf } from "../../dist/cli/manifests/kubernetes.js";
import { ROOT } from "../support/cli.js";
import { createCluster } from "../support/cluster.js";

const OPTIONS = { name: "destiny", image: "destiny:1", diskGib: 20, cpus: 2 };

function objectsOf(cluster, kind, ids = [...cluster.replicas.keys()]) {
  const { items } = JSON.parse(manifestsOf(cluster, { ...OPTIONS, ids }));
  return items.filter((item) => item.kind === kind);
}

test("the disruption budget is a whole number: all the replicas here but f", async (t) => {
  const { cluster } = await createCluster(t, { protocol: "dqpbft", replicas: 7 });
  for (const [ids, minAvailable] of [
    [undefined, 5],
    [[0, 3, 6], 1],
    [[4], 0],
  ]) {
    const [{ spec }] = objectsOf(cluster, "PodDisruptionBudget", ids);
    assert.deepEqual(spec, { minAvailable, selector: spec.selector });
  }
});

test("every container requests CPU and memory, as a quota demands", async (t) => {
  const { cluster } = await createCluster(t);
  const { initContainers, containers } = objectsOf(cluster, "StatefulSet")[0].spec.template.spec;
  assert.equal(initContainers.length, 2);
  for (const { name, resources } of [...initContainers, ...containers]) {
    assert.deepEqual(Object.keys(resources?.requests ?? {}), ["cpu", "memory"], name);
  }
});

test("the steps for a larger disk select every StatefulSet and data claim", async (t) => {
  const { cluster } = await createCluster(t);
  const page = readFileSync(join(ROOT, "docs/kubernetes.md"), "utf8");
  const [, claimLabel, prefix] = /get pvc -l (\S+) -o name \| grep \/(\w+)-/.exec(page);
  const [, setLabel] = /delete statefulset -l (\S+) --cascade=orphan/.exec(page);
  const lines = (labels) => Object.entries(labels).map((pair) => pair.join("="));
  for (const { metadata, spec } of objectsOf(cluster, "StatefulSet")) {
    assert.ok(lines(metadata.labels).includes(setLabel));
    // A claim gets the labels of its StatefulSet's selector.
    assert.ok(lines(spec.selector.matchLabels).includes(claimLabel));
    const template = spec.volumeClaimTemplates.find((claim) => claim.metadata.name === prefix);
    assert.equal(template.spec.resources.requests.storage, "20Gi");
  }
  assert.deepEqual(objectsOf(cluster, "PersistentVolumeClaim"), []);
});

test("names and paths reach the objects whole, and cannot drive a terminal", async (t) => {
  const { cluster } = await createCluster(t);
  const name = "a\u202eb\u2028c\u{e0001}\uffff";
  const replicas = cluster.replicas.map((member) => ({ ...member, name }));
  const printed = manifestsOf({ ...cluster, replicas }, { ...OPTIONS, ids: [0], app: name });
  const { items } = JSON.parse(printed);
  const file = items[0].data["cluster.json"];
  for (const text of [printed, file]) assert.match(text, /^[\n -~]+$/);
  assert.equal(JSON.parse(file).replicas[0].name, name);
  assert.equal(items.at(-1).spec.template.spec.containers[0].command.at(-1), name);
});
