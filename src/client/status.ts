/** Asks every replica about itself. Nothing here is proved: each line is that replica's word. */
import { connect, type Socket } from "node:net";
import { type Account, isWord, type Silence, silenceOf } from "../diagnosis/account.js";
import { diagnose } from "../diagnosis/diagnose.js";
import type { Problem } from "../diagnosis/problems.js";
import { defined } from "../formats/assert.js";
import { toHex } from "../formats/bytes.js";
import { type Address, formatAddress } from "../formats/cluster/address.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import type { Report } from "../formats/generated/client.js";
import { sizesOf } from "../formats/protocols.js";
import type { Credentials, Welcome } from "../net/client-link.js";
import { findAddresses } from "../net/names.js";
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
  /** It gave its report in time. If not, `state` says whether it runs. */
  readonly up: boolean;
  /** "hung" if it takes connections and says nothing; "refused" if it turned this client away. */
  readonly state: "up" | "down" | "hung" | "refused";
  /** It takes part in agreement: it has its signer and its disk, and its peers accept it. */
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
    /** The hash of its pack, if it is packed. */
    readonly pack?: string;
  } | null;
  /** Dissemination instances by owner, if the protocol has them, then the ordering instance. */
  readonly instances: readonly InstanceStatus[] | null;
  /** Why it gave no report; null if it is up. */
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
  /** Whether a quorum can vote together; null if too few replicas answer this client to tell. */
  readonly canCommit: boolean | null;
  /** Whether it can commit and f + 1 replicas agree on every result, as a receipt needs; or null. */
  readonly canProve: boolean | null;
  /** What is wrong, with which replicas, and what to do. Empty if all is well. */
  readonly problems: readonly Problem[];
  /** Every replica in the cluster file, by id. */
  readonly replicas: readonly ReplicaStatus[];
}

export const STATUS_TIMEOUT_MS = 3000;
const KNOCK_AFTER_MS = 1000;

type Answer = Report | { readonly silence: Silence; readonly error: string };

function mostNamed(ids: readonly number[]): number | null {
  const votes = (id: number): number => ids.filter((other) => other === id).length;
  return [...new Set(ids)].sort((a, b) => votes(b) - votes(a))[0] ?? null;
}

function accountOf(answer: Answer, id: number, { replicas }: Cluster, welcome?: Welcome): Account {
  if ("silence" in answer) return answer.silence;
  const { voting, height, health, digest } = answer;
  const heard = new Set([id, ...answer.heard.slice(0, replicas.length)]);
  const unheard = [...replicas.keys()].filter((peer) => !heard.has(peer));
  return {
    voting,
    height,
    health,
    unheard,
    digest: toHex(digest.subarray(0, 32)),
    app: welcome?.app,
  };
}

function stateOf(account: Account): ReplicaStatus["state"] {
  if (isWord(account)) return "up";
  return account.why === "down" || account.why === "hung" ? account.why : "refused";
}

function summarize(
  cluster: Cluster,
  answers: readonly Answer[],
  welcomes: ReadonlyMap<number, Welcome>,
): ClusterStatus {
  const { fingerprint, protocol, version, replicas: members } = cluster;
  const accounts = answers.map((answer, id) => accountOf(answer, id, cluster, welcomes.get(id)));
  const { canCommit, canProve, problems, voters } = diagnose({ protocol, version, accounts });
  const primaries: number[] = [];
  const replicas = members.map(({ name, address }, id): ReplicaStatus => {
    const answer = defined(answers[id], "an answer for each replica");
    const account = defined(accounts[id], "an account of each replica");
    const report = "silence" in answer ? undefined : answer;
    if (report && report.primary < members.length) primaries.push(report.primary);
    return {
      id,
      name,
      address: formatAddress(address),
      up: report !== undefined,
      state: stateOf(account),
      voting: voters.has(id),
      coordinating: report?.coordinating ?? false,
      height: report?.height ?? null,
      digest: (isWord(account) ? account.digest : undefined) ?? null,
      snapshotHeight: report?.snapshotHeight ?? null,
      app: (report && welcomes.get(id)?.app) ?? null,
      instances: report?.instances.slice(0, members.length + 1) ?? null,
      error: "silence" in answer ? answer.error : null,
    };
  });
  const { quorum } = sizesOf(protocol, members.length);
  const primary = mostNamed(primaries);
  return {
    cluster: fingerprint,
    protocol,
    quorum,
    primary,
    canCommit,
    canProve,
    problems,
    replicas,
  };
}

/** A bare connection to an address. A host accepts one even for a process that is stuck. */
class Knock {
  private socket: Socket | undefined;
  private readonly withdraw: () => void;

  constructor({ host, port }: Address) {
    this.withdraw = findAddresses(host, (found) => {
      const address = "message" in found ? undefined : found[0];
      if (address !== undefined) this.socket = connect(port, address).on("error", () => {});
    });
  }

  get accepted(): boolean {
    return this.socket?.readyState === "open";
  }

  end(): void {
    this.withdraw();
    this.socket?.destroy();
  }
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
    const answers = new Map<number, Answer>();
    const welcomes = new Map<number, Welcome>();
    const knocks = new Map<number, Knock>();
    const links = new Links(cluster, credentials, {
      onOpen: (replica, welcome) => welcomes.set(replica, welcome),
      onMessage: (replica, { body }) => body?.$case === "report" && note(replica, body.value),
      onClose: (replica, error) => note(replica, failed(replica, error.message, silenceOf(error))),
    });
    const timer = setTimeout(finish, Math.min(timeoutMs, TIMER_MS_MAX));
    const knocking = setTimeout(knockAtSilent, Math.min(timeoutMs / 2, KNOCK_AFTER_MS));
    stop?.addEventListener("abort", finish);

    function knockAtSilent(): void {
      for (const [id, { address }] of cluster.replicas.entries()) {
        if (!answers.has(id)) knocks.set(id, new Knock(address));
      }
    }
    function note(replica: number, answer: Answer): void {
      if (!answers.has(replica)) answers.set(replica, answer);
      if (answers.size === cluster.replicas.length) finish();
    }
    function failed(id: number, error: string, silence: Silence = { why: "down" }): Answer {
      const hung = silence.why === "down" && knocks.get(id)?.accepted;
      return { silence: hung ? { why: "hung" } : silence, error };
    }
    function finish(): void {
      clearTimeout(timer);
      clearTimeout(knocking);
      stop?.removeEventListener("abort", finish);
      links.close();
      const all = cluster.replicas.map(
        (_, id) => answers.get(id) ?? failed(id, `replica ${id} did not answer in time`),
      );
      for (const knock of knocks.values()) knock.end();
      resolve(summarize(cluster, all, welcomes));
    }

    for (const id of cluster.replicas.keys()) {
      links.send(id, { body: { $case: "reportQuery", value: {} } });
    }
  });
}
