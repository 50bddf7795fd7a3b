/**
 * Puts a scout on real sockets, and shares it among a process's clients of one cluster.
 *
 * A probe is the first round trip of a TLS handshake. The replica signs the client's random bytes with
 * the key that the cluster file pins, so it cannot answer early, as it could with a report. The probe
 * leaves before the greeting, which a replica of any release takes for a port check and does not log.
 */
import { randomInt } from "node:crypto";
import { defined } from "../formats/assert.js";
import { formatAddress } from "../formats/cluster/address.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import type { Credentials } from "../net/client-link.js";
import { dial } from "../net/dial.js";
import { helloOf } from "../net/handshake.js";
import { Scout, type ScoutPorts } from "./scout.js";

/** What was learnt of so many clusters outlasts their clients. */
const CLUSTERS_MAX = 16;

const shared = new Map<string, SharedScout>();

class SharedScout {
  readonly scout: Scout;
  /** One for each open client. A probe shows any of them. */
  private readonly users = new Set<{ readonly credentials: Credentials }>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly cluster: Cluster) {
    const ports: ScoutPorts = {
      clock: {
        nowMs: () => performance.now(),
        after: (delayMs, run) => void (this.timer = setTimeout(run, delayMs).unref()),
      },
      probe: (replica, done) => this.probe(replica, done),
    };
    this.scout = new Scout(cluster.replicas.length, randomInt(2 ** 30), ports);
  }

  /** Gives the function to leave with. The last to leave ends every socket and timer. */
  join(credentials: Credentials): () => void {
    const user = { credentials };
    this.users.add(user);
    return () => {
      this.users.delete(user);
      if (this.users.size > 0) return;
      this.scout.stop();
      clearTimeout(this.timer);
    };
  }

  private probe(id: number, done: (roundTripMs?: number) => void): () => void {
    const { replicas, domain, protocol } = this.cluster;
    const { address, identityKey } = defined(replicas[id], "the replica to probe");
    const [user] = this.users;
    let measuredMs: number | undefined;
    return dial({
      to: { id, ...address, key: identityKey },
      context: defined(user, "a client of the scout").credentials,
      hello: helloOf({ fingerprint: domain.cluster, protocol }),
      background: true,
      isWanted(roundTripMs) {
        measuredMs = roundTripMs;
        return false;
      },
      onOpen: () => undefined,
      onFailure: () => done(measuredMs),
    });
  }
}

/** Two files of one cluster may name different addresses, and so different distances. */
export function sharedScout(cluster: Cluster): SharedScout {
  const addresses = cluster.replicas.map(({ address }) => formatAddress(address));
  const name = [cluster.fingerprint, ...addresses].join(" ");
  const scout = shared.get(name) ?? new SharedScout(cluster);
  shared.set(name, scout);
  if (shared.size > CLUSTERS_MAX) shared.delete(shared.keys().next().value as string);
  return scout;
}
