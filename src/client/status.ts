/** Asks every replica about itself. Nothing here is proved: each line is that replica's word. */
import { toHex } from "../formats/bytes.js";
import { formatAddress } from "../formats/cluster/address.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import type { Report } from "../formats/generated/client.js";
import { sizesOf } from "../formats/protocols.js";
import type { Credentials, Welcome } from "../net/client-link.js";
import { TIMER_MS_MAX } from "./clock.js";
import { Links } from "./links.js";

/** One consensus instance, as one replica sees it. */
export interface InstanceStatus {
  /** The present view, which rises when the leader is replaced. */
  readonly view: number;
  /** The id of the replica that leads the present view. */
  readonly leader: number;
  /** The view has produced a commit. */
  readonly settled: boolean;
  /** The last position of the instance's log that this replica has committed. */
  readonly committed: number;
  /**
   * Its owner is replaced or has lately returned, so its slots are ordered only once committed.
   */
  readonly probation: boolean;
}

/** What one replica says of itself. It is not proved. */
export interface ReplicaStatus {
  /** Its place in the cluster file, from 0. */
  readonly id: number;
  /** Its name in the cluster file. */
  readonly name: string;
  /** Its host and port in the cluster file. */
  readonly address: string;
  /** It answered in time. */
  readonly up: boolean;
  /** It takes part in agreement. */
  readonly voting: boolean;
  /** It takes clients' requests. */
  readonly coordinating: boolean;
  /** The last block that it has executed. This and the fields below are null if it is down. */
  readonly height: number | null;
  /** The running hash of all writes. Correct replicas at one height have one digest. */
  readonly digest: string | null;
  /** The height of the latest certified snapshot that it holds, or 0. */
  readonly snapshotHeight: number | null;
  /** The application that it runs. */
  readonly app: {
    /** The application's name. */
    readonly name: string;
    /** The application's version. */
    readonly version: number;
  } | null;
  /** Dissemination instances by owner, if the protocol has them, then the ordering instance. */
  readonly instances: readonly InstanceStatus[] | null;
  /** Why it counts as down; null if it is up. */
  readonly error: string | null;
}

/** What the replicas say of themselves. It is not proved. */
export interface ClusterStatus {
  /** The cluster's fingerprint. */
  readonly cluster: string;
  /** The protocol that the cluster file names. */
  readonly protocol: string;
  /** How many voting replicas it takes to commit. */
  readonly quorum: number;
  /** The ordering primary that most replicas name; null if none is up. */
  readonly primary: number | null;
  /** Every replica in the cluster file, by id. */
  readonly replicas: readonly ReplicaStatus[];
}

export const STATUS_TIMEOUT_MS = 3000;

function mostNamed(ids: readonly number[]): number | null {
  const votes = (id: number): number => ids.filter((other) => other === id).length;
  return [...new Set(ids)].sort((a, b) => votes(b) - votes(a))[0] ?? null;
}

function summarize(
  cluster: Cluster,
  answers: ReadonlyMap<number, Report | string>,
  welcomes: ReadonlyMap<number, Welcome>,
): ClusterStatus {
  const { fingerprint, protocol, replicas: members } = cluster;
  const primaries: number[] = [];
  const replicas = members.map(({ name, address }, id): ReplicaStatus => {
    const answer = answers.get(id) ?? `replica ${id} did not answer in time`;
    const report = typeof answer === "string" ? undefined : answer;
    if (report && report.primary < members.length) primaries.push(report.primary);
    return {
      id,
      name,
      address: formatAddress(address),
      up: report !== undefined,
      voting: report?.voting ?? false,
      coordinating: report?.coordinating ?? false,
      height: report?.height ?? null,
      digest: report ? toHex(report.digest.subarray(0, 32)) : null,
      snapshotHeight: report?.snapshotHeight ?? null,
      app: (report && welcomes.get(id)?.app) ?? null,
      instances: report?.instances.slice(0, members.length + 1) ?? null,
      error: typeof answer === "string" ? answer : null,
    };
  });
  const { quorum } = sizesOf(protocol, members.length);
  return { cluster: fingerprint, protocol, quorum, primary: mostNamed(primaries), replicas };
}

/**
 * Needs no quorum. Gives what it has once all have answered, the time is up or `stop` fires.
 * @internal
 */
export function readStatus(
  cluster: Cluster,
  credentials: Credentials,
  timeoutMs: number,
  stop?: AbortSignal,
): Promise<ClusterStatus> {
  return new Promise((resolve) => {
    const answers = new Map<number, Report | string>();
    const welcomes = new Map<number, Welcome>();
    const links = new Links(cluster, credentials, {
      onOpen: (replica, welcome) => welcomes.set(replica, welcome),
      onMessage: (replica, { body }) => body?.$case === "report" && note(replica, body.value),
      onClose: (replica, error) => note(replica, error.message),
    });
    const timer = setTimeout(finish, Math.min(timeoutMs, TIMER_MS_MAX));
    stop?.addEventListener("abort", finish);

    function note(replica: number, answer: Report | string): void {
      if (!answers.has(replica)) answers.set(replica, answer);
      if (answers.size === cluster.replicas.length) finish();
    }
    function finish(): void {
      clearTimeout(timer);
      stop?.removeEventListener("abort", finish);
      links.close();
      resolve(summarize(cluster, answers, welcomes));
    }

    for (const id of cluster.replicas.keys()) {
      links.send(id, { body: { $case: "reportQuery", value: {} } });
    }
  });
}
