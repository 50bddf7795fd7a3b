/**
 * Whether a cluster can commit and prove, and why not. `destiny status` and every replica's probes,
 * page, metrics and log all ask this one function, each with what it has heard.
 *
 * A replica is believed about itself, and about its own dealings with another. So while a quorum of
 * correct replicas works, nothing that the rest say changes the verdict.
 */
import { Condition } from "../formats/generated/health.js";
import { type Protocol, sizesOf } from "../formats/protocols.js";
import { type Account, isWord } from "./account.js";
import { Evidence, REFUSALS } from "./evidence.js";
import { problem, type Problem, type ProblemCause } from "./problems.js";
import { type Rifts, workingGroup } from "./rifts.js";

export interface Survey {
  readonly protocol: Protocol;
  /** Of the cluster file. */
  readonly version: number;
  /** By id. */
  readonly accounts: readonly Account[];
  /** The replica whose view this is. A client gives none. */
  readonly observer?: number;
}

export interface Diagnosis {
  /** Null if it turns on replicas that run, but tell the observer nothing. */
  readonly canCommit: boolean | null;
  /** It can commit, and f + 1 replicas agree on every result. */
  readonly canProve: boolean | null;
  readonly problems: readonly Problem[];
  /** The replicas whose votes count. */
  readonly voters: ReadonlySet<number>;
  /** Those whose state or results differ, where liars alone cannot have made it seem so. */
  readonly diverged: ReadonlySet<number>;
}

const CONDITIONS: Partial<Record<Condition, ProblemCause>> = {
  [Condition.CONDITION_SIGNER_LOCKED]: "signer-locked",
  [Condition.CONDITION_SIGNER_AWAY]: "signer-away",
  [Condition.CONDITION_DISK_STALLED]: "disk-stalled",
  [Condition.CONDITION_AWAITS_SEGMENT]: "data-damaged",
  [Condition.CONDITION_AWAITS_PEERS]: "upgrade-waits",
  [Condition.CONDITION_AWAITS_SNAPSHOT]: "upgrade-waits",
  [Condition.CONDITION_REJOINING]: "rejoining",
  [Condition.CONDITION_STALLED]: "stalled",
  [Condition.CONDITION_BEHIND]: "behind",
};

type Causes = readonly (ProblemCause | undefined)[];

const VOTES: Causes = [undefined, "behind"];
/** An execution share needs no signer. */
const EXECUTES: Causes = [...VOTES, "signer-away", "signer-locked", "not-voting"];
const SILENT: Causes = ["down", "hung"];
/** These run, and may be sound for all that the observer knows. */
const UNKNOWN: Causes = [...REFUSALS, "unreachable", "busy", "key-refused"];

/** What is wrong with a replica, leaving aside how it gets on with the others. */
function troubleOf(evidence: Evidence, account: Account, id: number): ProblemCause | undefined {
  if (!isWord(account)) {
    return SILENT.includes(account.why) && evidence.isVouchedFor(id) ? "unreachable" : account.why;
  }
  const cause = account.health && CONDITIONS[account.health.condition];
  return !account.voting && (!cause || cause === "behind") ? "not-voting" : cause;
}

export function diagnose(survey: Survey): Diagnosis {
  const { protocol, accounts, observer } = survey;
  const { faults, quorum } = sizesOf(protocol, accounts.length);
  const evidence = new Evidence(survey);
  const troubles = accounts.map((account, id) => troubleOf(evidence, account, id));
  const having = (causes: Causes): number[] =>
    troubles.flatMap((cause, id) => (causes.includes(cause) ? id : []));

  const unknown = having(UNKNOWN);
  const partings = evidence.partings(unknown);
  const disagreements = evidence.disagreements();
  const apart = [...partings.values()];
  const atOdds = [...apart, ...disagreements.values()];

  function judge(able: Causes, size: number, rifts: Rifts[]): [boolean | null, Set<number>] {
    const known = workingGroup(having(able), size, rifts);
    if (known.size > 0) return [true, known];
    const hoped = workingGroup([...having(able), ...unknown], size, rifts);
    return [hoped.size > 0 ? null : false, hoped];
  }
  const [canCommit] = judge(VOTES, quorum, apart);
  const [agree] = judge(EXECUTES, faults + 1, atOdds);
  const canProve = canCommit === false || agree === false ? false : canCommit && agree;

  // Blame leaves conditions aside, or a replica would be blamed for a rift because its signer is away.
  const running = having(troubles.filter((cause) => !SILENT.includes(cause)));
  const linked = workingGroup(running, quorum, apart);
  const agreed = workingGroup(running, faults + 1, atOdds);
  const problems: Problem[] = [];

  /** Names the replicas to look at, and gives those of them that liars cannot have framed. */
  function blame(rifts: ReadonlyMap<ProblemCause, Rifts>, group: Set<number>): Set<number> {
    return new Set(
      [...rifts].flatMap(([cause, pairs]) => {
        const suspicion = (id: number): number =>
          Number(pairs.of(id).length > faults) + Number(!group.has(id));
        const blamed = pairs.blamed(suspicion);
        problems.push(problem(cause, blamed, evidence.details(cause, pairs, blamed)));
        return blamed.filter((id) => suspicion(id) > 0);
      }),
    );
  }
  const diverged = blame(disagreements, agreed);
  const parted = blame(partings, linked);

  // What merely follows from another problem would only hide that one.
  const stallIsCause =
    judge([...VOTES, "stalled"], quorum, apart)[0] &&
    judge([...EXECUTES, "stalled"], faults + 1, atOdds)[0];
  for (const cause of new Set(troubles)) {
    if (!cause || partings.has(cause)) continue;
    if (cause === "unreachable" && observer !== undefined) continue;
    if (cause === "stalled" && !stallIsCause) continue;
    const replicas = having([cause]).filter((id) => cause !== "not-voting" || linked.has(id));
    if (replicas.length === 0) continue;
    problems.push(problem(cause, replicas, evidence.details(cause, undefined, replicas)));
  }

  const voting = having(stallIsCause ? VOTES : [...VOTES, "stalled"]);
  const voters = new Set(voting.filter((id) => !parted.has(id)));
  return { canCommit, canProve, problems, voters, diverged };
}
