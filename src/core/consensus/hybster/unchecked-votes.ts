import { equalBytes } from "../../../formats/bytes.js";
import type { Vote } from "../../../formats/generated/hybster.js";
import type { InstanceContext } from "../instance.js";
import type { Certifier } from "./certifier.js";

/** Votes go to the pool in jobs of this many, or of fewer once those would make a quorum. */
const JOB_VOTES = 8;

/** The votes for one entry. */
interface Ballot {
  readonly hash: Uint8Array;
  /** Those that are known to be good. */
  good: number;
  checking: number;
  held: [from: number, vote: Vote][];
  /** One was bad. Liars could fill each gap with another, so from then on all are checked. */
  spoiled: boolean;
}

interface Round {
  /** Whose vote is held, is being checked or was bad. Each gets one try. */
  readonly senders: Set<number>;
  readonly ballots: Ballot[];
}

/**
 * The present view's votes on their way through the pool. It checks no more than a quorum needs, so
 * most of a large cluster's late votes cost nothing.
 */
export class UncheckedVotes {
  private readonly rounds = new Map<number, Round>();

  constructor(
    private readonly context: InstanceContext,
    private readonly certifier: Certifier,
    private readonly onGood: (from: number, vote: Vote) => void,
  ) {}

  has(from: number, position: number): boolean {
    return this.rounds.get(position)?.senders.has(from) ?? false;
  }

  /** The caller bounds the positions. */
  add(from: number, vote: Vote): void {
    const round = this.round(vote.position);
    if (round.senders.has(from)) return;
    round.senders.add(from);
    const ballot = ballotOf(round, vote);
    ballot.held.push([from, vote]);
    this.check(vote.position, round, ballot);
  }

  /** A good vote has been counted, whichever way it came. */
  onCounted(vote: Vote): void {
    const round = this.round(vote.position);
    const ballot = ballotOf(round, vote);
    ballot.good++;
    this.check(vote.position, round, ballot);
  }

  forget(upTo: number): void {
    for (const position of this.rounds.keys()) if (position <= upTo) this.rounds.delete(position);
  }

  private check(position: number, round: Round, ballot: Ballot): void {
    const { env } = this.context;
    while (this.rounds.get(position) === round && ballot.held.length > 0) {
      const needed = ballot.spoiled
        ? ballot.held.length
        : env.quorum - ballot.good - ballot.checking;
      const count = Math.min(needed, JOB_VOTES);
      if (count <= 0 || ballot.held.length < count) return;
      const votes = ballot.held.splice(0, count);
      ballot.checking += count;
      this.certifier.verifyVotesLater(votes, (verdicts) => {
        votes.forEach(([from, vote], i) => {
          ballot.checking--;
          if (verdicts[i]) {
            round.senders.delete(from);
            return this.onGood(from, vote);
          }
          ballot.spoiled = true;
          env.reject(from, "bad-vote");
        });
        this.check(position, round, ballot);
      });
    }
  }

  private round(position: number): Round {
    let round = this.rounds.get(position);
    if (!round) this.rounds.set(position, (round = { senders: new Set(), ballots: [] }));
    return round;
  }
}

function ballotOf({ ballots }: Round, { hash }: Vote): Ballot {
  let ballot = ballots.find((other) => equalBytes(other.hash, hash));
  if (!ballot) ballots.push((ballot = { hash, good: 0, checking: 0, held: [], spoiled: false }));
  return ballot;
}
