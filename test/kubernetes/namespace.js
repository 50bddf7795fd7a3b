// One test's Kubernetes namespace: what an operator does there, and what a node would report.
import { randomUUID } from "node:crypto";
import { succeeds } from "../support/cli.js";
import { until } from "../support/net.js";

export class Namespace {
  #plane;
  #name = `test-${randomUUID()}`;

  /** Resolves once nothing but `labels` and the `quota`'s limits can keep a pod from being made. */
  static async create(plane, { labels, quota } = {}) {
    const namespace = new Namespace(plane);
    const metadata = { name: namespace.#name, labels };
    await succeeds(namespace.apply({ apiVersion: "v1", kind: "Namespace", metadata }));
    await until("the namespace has an account", () => namespace.get("serviceaccount", "default"));
    if (quota) await namespace.#limit(quota);
    return namespace;
  }

  constructor(plane) {
    this.#plane = plane;
  }

  async #limit(hard) {
    const metadata = { name: "quota" };
    await succeeds(
      this.apply({ apiVersion: "v1", kind: "ResourceQuota", metadata, spec: { hard } }),
    );
    await until("the quota counts", async () => (await this.get("quota", "quota")).status.used);
  }

  /** Gives `{ code, stdout, stderr }`. `object` is the standard input. */
  kubectl(args, object) {
    return this.#plane.kubectl(["--namespace", this.#name, ...args], JSON.stringify(object));
  }

  /** Runs lines of shell, in which `kubectl` acts on this namespace. */
  shell(script, cwd) {
    return this.#plane.shell(script, this.#name, cwd);
  }

  /** An unknown field is an error, and so is any warning. */
  apply(object, ...flags) {
    const strictly = ["--validate=strict", "--warnings-as-errors"];
    return this.kubectl(["apply", ...strictly, ...flags, "--filename", "-"], object);
  }

  async get(...what) {
    return JSON.parse(await succeeds(this.kubectl(["get", ...what, "--output", "json"])));
  }

  async list(kind) {
    return (await this.get(kind)).items;
  }

  /** Waits until each StatefulSet has its pod or has been refused one. `refusals` say why. */
  podsOrRefusals() {
    return until("each StatefulSet has tried to make its pod", async () => {
      const objects = await this.list("statefulsets,pods,events");
      const ofKind = (wanted) => objects.filter(({ kind }) => kind === wanted);
      const pods = ofKind("Pod");
      const failures = ofKind("Event").filter(({ reason }) => reason === "FailedCreate");
      const refusals = ofKind("StatefulSet")
        .map(({ metadata }) => metadata.uid)
        .filter((uid) => !pods.some(({ metadata }) => metadata.ownerReferences[0].uid === uid))
        .map((uid) => failures.findLast(({ involvedObject }) => involvedObject.uid === uid))
        .map((event) => event?.message);
      return refusals.every(Boolean) && { pods, refusals };
    });
  }

  /** Waits for the pod that a StatefulSet makes in place of this one. */
  successorOf({ metadata: { name, uid } }) {
    return until(`pod ${name} is replaced`, async () => {
      const pod = await this.get("pod", name);
      return pod.metadata.uid !== uid && pod;
    });
  }

  /** Asks as `kubectl drain` does. Gives false if the disruption budget forbids it. */
  async evict({ metadata: { name } }) {
    const path = `/api/v1/namespaces/${this.#name}/pods/${name}/eviction`;
    const eviction = { apiVersion: "policy/v1", kind: "Eviction", metadata: { name } };
    const answer = await this.kubectl(["create", "--raw", path, "--filename", "-"], eviction);
    if (/would violate the pod's disruption budget/.test(answer.stderr)) return false;
    await succeeds(answer);
    return true;
  }

  /** Waits until the disruption controller has counted this many pods. */
  budgetCounts({ ready, total }) {
    return until(`the disruption budget counts ${ready} ready pods of ${total}`, async () => {
      const [{ status }] = await this.list("poddisruptionbudgets");
      return (
        status.currentHealthy === ready && status.expectedPods === total && !status.disruptedPods
      );
    });
  }

  /** Says what a kubelet would of a pod whose probes pass. */
  markReady(pod) {
    const conditions = [{ type: "Ready", status: "True" }];
    return this.#setStatus(pod, { phase: "Running", conditions });
  }

  /** Says what the volume controller would of a claim that has its volume. */
  markBound(claim) {
    return this.#setStatus(claim, { phase: "Bound", capacity: claim.spec.resources.requests });
  }

  #setStatus({ kind, metadata }, status) {
    const patch = ["--subresource=status", "--type=merge", "--patch", JSON.stringify({ status })];
    return succeeds(this.kubectl(["patch", kind, metadata.name, ...patch]));
  }
}
