/**
 * Kubernetes objects for a cluster. They hold no secret. A signer's key and counters live only on
 * a persistent volume: seeding them from a Secret would rewind the counters whenever it was used.
 */
import { type Cluster, clusterToJson } from "../../formats/cluster/cluster.js";
import { sizesOf, usesSigner } from "../../formats/protocols.js";
import { printable } from "../output.js";

export interface ManifestOptions {
  /** Replica i's objects are called NAME-i. */
  readonly name: string;
  readonly image: string;
  /** The replicas that run in this Kubernetes cluster. The others keep their addresses. */
  readonly ids: readonly number[];
  readonly app: string | undefined;
  readonly diskGib: number;
  readonly cpus: number;
}

const HOME = "/destiny";
const PORT = 7400;
const STATUS_PORT = PORT + 1;
const GROUP = 1000;
/** Each process has its own user and its own volume, and they share only the signer's socket. */
const USERS = { data: 1000, signer: 1001 } as const;
const WAIT = "trap exit TERM; until [ -e provisioned ]; do sleep 1; done";

type Volume = keyof typeof USERS;

/** A terminal or a YAML parser would act on some characters that JSON leaves as they are. */
const text = (json: unknown): string =>
  `${JSON.stringify(json, undefined, 2).split("\n").map(printable).join("\n")}\n`;
const probe = (path: string): object => ({ httpGet: { path, port: "status" }, timeoutSeconds: 5 });

function fileMount(name: string, file: string): object {
  return { name, mountPath: `${HOME}/${file}`, subPath: file, readOnly: true };
}

function container(image: string, volume: Volume, mounts: readonly object[] = []): object {
  return {
    image,
    workingDir: HOME,
    securityContext: {
      runAsUser: USERS[volume],
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ["ALL"] },
    },
    volumeMounts: [
      { name: volume, mountPath: HOME },
      fileMount("cluster", "cluster.json"),
      fileMount("settings", "replica.json"),
      ...mounts,
    ],
  };
}

function podSpec(options: ManifestOptions, own: string, volumes: readonly Volume[]): object {
  const { name, image, app, cpus } = options;
  const socket = { name: "socket", mountPath: `${HOME}/run` };
  // Kubernetes expands $(NAME) in a command, and reads $$ as one dollar sign.
  const appFlag = app === undefined ? [] : ["--app", app.replaceAll("$", () => "$$")];
  const replica = {
    name: "replica",
    command: ["destiny", "replica", "--dir", ".", ...appFlag],
    ...container(image, "data", [fileMount("key", "replica.key"), socket]),
    ports: [
      { name: "destiny", containerPort: PORT },
      { name: "status", containerPort: STATUS_PORT },
    ],
    resources: { requests: { cpu: String(cpus), memory: "1Gi" } },
    // It fails until the log has been replayed, for which this allows an hour.
    startupProbe: { ...probe("/healthz"), periodSeconds: 2, failureThreshold: 1800 },
    livenessProbe: { ...probe("/healthz"), periodSeconds: 10, failureThreshold: 30 },
    readinessProbe: { ...probe("/readyz"), periodSeconds: 5 },
  };
  const signer = {
    name: "signer",
    command: ["destiny", "signer", "--dir", "."],
    ...container(image, "signer", [socket]),
    resources: { requests: { cpu: "500m", memory: "128Mi" } },
  };
  const apart = {
    labelSelector: { matchLabels: { "app.kubernetes.io/instance": name } },
    topologyKey: "kubernetes.io/hostname",
  };
  return {
    automountServiceAccountToken: false,
    enableServiceLinks: false,
    // A clean stop finishes the blocks that the replica voted for. An upgrade needs one.
    terminationGracePeriodSeconds: 120,
    securityContext: {
      runAsNonRoot: true,
      runAsGroup: GROUP,
      fsGroup: GROUP,
      fsGroupChangePolicy: "OnRootMismatch",
      seccompProfile: { type: "RuntimeDefault" },
    },
    affinity: {
      podAntiAffinity: {
        preferredDuringSchedulingIgnoredDuringExecution: [{ weight: 100, podAffinityTerm: apart }],
      },
    },
    // An empty volume is new or lost, and only an operator knows which.
    initContainers: volumes.map((volume) => ({
      name: `wait-for-${volume}`,
      command: ["sh", "-c", WAIT],
      ...container(image, volume),
      // A quota refuses a pod in which any container requests nothing.
      resources: { requests: { cpu: "100m", memory: "128Mi" } },
    })),
    containers: volumes.includes("signer") ? [replica, signer] : [replica],
    volumes: [
      { name: "cluster", configMap: { name: `${name}-cluster` } },
      { name: "settings", configMap: { name: own } },
      { name: "key", secret: { secretName: own, defaultMode: 0o400 } },
      { name: "socket", emptyDir: {} },
    ],
  };
}

function replicaObjects(cluster: Cluster, options: ManifestOptions, id: number): object[] {
  const own = `${options.name}-${id}`;
  const labels = {
    "app.kubernetes.io/name": "destiny",
    "app.kubernetes.io/instance": options.name,
    "app.kubernetes.io/component": `replica-${id}`,
  };
  const metadata = { name: own, labels };
  const hybrid = usesSigner(cluster.protocol);
  const volumes: Volume[] = hybrid ? ["data", "signer"] : ["data"];
  const settings = {
    format: "destiny-replica",
    version: 1,
    id,
    listen: `0.0.0.0:${PORT}`,
    statusListen: `0.0.0.0:${STATUS_PORT}`,
    signerSocket: hybrid ? "run/signer.sock" : undefined,
    // A request is no quota, so the container would count all of its node's cores.
    threads: options.cpus - 1,
  };
  const annotations = { "prometheus.io/scrape": "true", "prometheus.io/port": `${STATUS_PORT}` };
  const claim = (name: Volume): object => ({
    metadata: { name },
    spec: {
      accessModes: ["ReadWriteOnce"],
      resources: { requests: { storage: `${name === "data" ? options.diskGib : 1}Gi` } },
    },
  });
  return [
    { apiVersion: "v1", kind: "ConfigMap", metadata, data: { "replica.json": text(settings) } },
    {
      apiVersion: "v1",
      kind: "Service",
      metadata,
      // A replica becomes ready only after its peers have reached it.
      spec: { selector: labels, publishNotReadyAddresses: true, ports: [{ port: PORT }] },
    },
    {
      apiVersion: "apps/v1",
      kind: "StatefulSet",
      metadata,
      spec: {
        serviceName: own,
        replicas: 1,
        // Otherwise one `kubectl apply` would restart every replica at once.
        updateStrategy: { type: "OnDelete" },
        selector: { matchLabels: labels },
        template: { metadata: { labels, annotations }, spec: podSpec(options, own, volumes) },
        // Claims are not objects of this list, so that deleting the list deletes no data.
        volumeClaimTemplates: volumes.map(claim),
      },
    },
  ];
}

/** A List, as JSON: `kubectl` reads it as it does YAML, and no name can break out of its string. */
export function manifestsOf(cluster: Cluster, options: ManifestOptions): string {
  const { name, ids } = options;
  const replicas = cluster.replicas.map((member, id) =>
    ids.includes(id) ? { ...member, address: { host: `${name}-${id}`, port: PORT } } : member,
  );
  const labels = { "app.kubernetes.io/name": "destiny", "app.kubernetes.io/instance": name };
  const { faults } = sizesOf(cluster.protocol, replicas.length);
  // With maxUnavailable or a percentage, Kubernetes would overlook a replica that has no pod.
  const minAvailable = Math.max(0, ids.length - faults);
  const items = [
    {
      apiVersion: "v1",
      kind: "ConfigMap",
      metadata: { name: `${name}-cluster`, labels },
      data: { "cluster.json": text(clusterToJson({ ...cluster, replicas })) },
    },
    {
      apiVersion: "policy/v1",
      kind: "PodDisruptionBudget",
      metadata: { name, labels },
      spec: { minAvailable, selector: { matchLabels: labels } },
    },
    ...ids.flatMap((id) => replicaObjects(cluster, options, id)),
  ];
  return text({ apiVersion: "v1", kind: "List", items });
}
