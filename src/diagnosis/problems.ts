/** The causes, and the words for each. They hold ids and checked names, so they are safe to print. */

/** Why a replica cannot do its part, or why nothing is known of it. */
export type ProblemCause =
  | "down"
  | "hung"
  | "cut-off"
  | "application-differs"
  | "cluster-file-differs"
  | "release-differs"
  | "state-differs"
  | "results-differ"
  | "signer-away"
  | "signer-locked"
  | "disk-stalled"
  | "data-damaged"
  | "upgrade-waits"
  | "rejoining"
  | "not-voting"
  | "stalled"
  | "behind"
  | "unreachable"
  | "busy"
  | "key-refused";

/** One thing that is wrong. A cluster that has no more than f faulty replicas works all the same. */
export interface Problem {
  /** A fixed code. Later releases may add others. */
  readonly cause: ProblemCause;
  /** The ids of the replicas to look at. */
  readonly replicas: readonly number[];
  /** What is wrong, in a sentence or two. */
  readonly message: string;
  /** What to do about it. */
  readonly remedy: string;
}

const DISAGREEMENT =
  "The application is not deterministic, or a replica's data is damaged. " +
  'In docs/recovery.md follow "A diverged replica" or, if no f + 1 agree, "Replicas that disagree".';

/** What is said of one replica, what is said of several, and the remedy. */
const WORDS: Record<ProblemCause, [one: string, several: string, remedy: string]> = {
  down: [
    "is down or cannot be reached",
    "are down or cannot be reached",
    "Start what has stopped; its last log line says why it did. If it runs, check its address and the network.",
  ],
  hung: [
    "takes connections but does not answer",
    "take connections but do not answer",
    "The application may be in a command that never returns, or the process is paused, overloaded or " +
      "waiting for its disk. Look at its CPU. Such a command runs again after a restart.",
  ],
  "cut-off": [
    "runs, but is cut off from peers",
    "run, but are cut off from peers",
    "Check the network and firewalls between them, and the addresses in each one's cluster file.",
  ],
  "application-differs": [
    "refuses peers whose application differs",
    "refuse peers whose application differs",
    "Start every replica with the same version and the same pack. See docs/upgrades.md.",
  ],
  "cluster-file-differs": [
    "refuses those whose cluster file differs",
    "refuse those whose cluster file differs",
    "Compare the fingerprints and addresses, and give every replica and client the same cluster file.",
  ],
  "release-differs": [
    "refuses those whose wire format differs",
    "refuse those whose wire format differs",
    "Upgrade those that run the older release of Destiny.",
  ],
  "state-differs": [
    "has computed a different state",
    "have computed different states",
    DISAGREEMENT,
  ],
  "results-differ": [
    "has given different results from the same state",
    "have given different results from the same state",
    DISAGREEMENT,
  ],
  "signer-away": [
    "gets no answer from its signer, so it cannot vote",
    "get no answer from their signers, so they cannot vote",
    'Start "destiny signer" there. If it runs, check signerSocket in replica.json, and the signer\'s disk.',
  ],
  "signer-locked": [
    "has a locked signer, so it cannot vote",
    "have locked signers, so they cannot vote",
    'A signer that was lost or rolled back stays locked. Follow "A lost signer" in docs/recovery.md.',
  ],
  "disk-stalled": [
    "cannot vote, because its disk does not finish a write",
    "cannot vote, because their disks do not finish a write",
    "Look at the volume that holds data/, and at the kernel's log. Voting resumes when the disk does.",
  ],
  "data-damaged": [
    "runs no blocks until a peer sends it a file that was damaged",
    "run no blocks until peers send them files that were damaged",
    "Keep the other replicas running. The log names the file; check that disk. If no replica has " +
      "a good copy, restore a backup.",
  ],
  "upgrade-waits": [
    "runs no blocks until an upgrade is agreed",
    "run no blocks until an upgrade is agreed",
    "Start the other replicas with the new application too. See docs/upgrades.md.",
  ],
  rejoining: [
    "is rejoining, and does not vote until it has caught up",
    "are rejoining, and do not vote until they have caught up",
    "Keep every other replica running until that is done, and rejoin one at a time.",
  ],
  "not-voting": [
    "does not vote yet",
    "do not vote yet",
    "A replica votes soon after it starts. If this lasts, read its log.",
  ],
  stalled: [
    "has long had work waiting, and runs no block",
    "have long had work waiting, and run no block",
    "Read the log, and look for a slow disk, a link that loses data, or leaders that keep changing.",
  ],
  behind: [
    "is far behind its peers",
    "are far behind their peers",
    "Let it catch up before you stop another. If the gap grows, look at its link, disk and CPU.",
  ],
  unreachable: [
    "does not answer here, though peers hear it",
    "do not answer here, though peers hear them",
    "Check the network from this host, and the addresses in this cluster file.",
  ],
  busy: [
    "runs, but has no room for another connection",
    "run, but have no room for another connection",
    "Ask again later, or close some clients.",
  ],
  "key-refused": [
    "runs, but refuses this key, which is unknown or revoked",
    "run, but refuse this key, which is unknown or revoked",
    'Use another key, or have an admin admit a new one with "destiny access add".',
  ],
};

/** Such as "replica 2" or "replicas 0, 1 and 3". */
export function naming(ids: readonly number[]): string {
  if (ids.length === 1) return `replica ${ids[0]}`;
  return `replicas ${ids.slice(0, -1).join(", ")} and ${ids.at(-1)}`;
}

export function problem(
  cause: ProblemCause,
  replicas: readonly number[],
  details: readonly string[] = [],
): Problem {
  const [one, several, remedy] = WORDS[cause];
  const sentence = `R${naming(replicas).slice(1)} ${replicas.length === 1 ? one : several}`;
  const message = details.length > 0 ? `${sentence}: ${details.join("; ")}.` : `${sentence}.`;
  return { cause, replicas, message, remedy };
}

interface Verdict {
  readonly canCommit: boolean | null;
  readonly canProve: boolean | null;
}

export function verdictOf({ canCommit, canProve }: Verdict): string {
  if (canCommit === false) return "The cluster cannot commit.";
  if (canCommit === null) return "Whether the cluster can commit cannot be told from here.";
  if (canProve === false) return "The cluster can commit, but cannot prove all of its results.";
  if (canProve === null) return "The cluster can commit. Too few answer to tell if it can prove.";
  return "The cluster can commit and prove.";
}
