import type { Signer } from "../../trusted/contract.js";

type Guard = <Args extends unknown[]>(event: (...args: Args) => void) => (...args: Args) => void;

/** Calls of one kind that a signer has been given. */
export interface Calls {
  waiting: number;
  answered: number;
}

/** Passes a signer's answers through `guard`, and counts them, to show one that has stopped. */
export class WatchedSigner implements Signer {
  /** Counted apart, since these need the signer's disk and checks do not. */
  readonly votes: Calls = { waiting: 0, answered: 0 };
  readonly checks: Calls = { waiting: 0, answered: 0 };

  constructor(
    private readonly signer: Signer,
    private readonly guard: Guard,
  ) {}

  readonly share: Signer["share"] = (claim, withShare, done) =>
    this.signer.share(claim, withShare, this.count(this.votes, done));

  readonly continue: Signer["continue"] = (claim, done) =>
    this.signer.continue(claim, this.count(this.votes, done));

  readonly observe: Signer["observe"] = (claim, output, done) =>
    this.signer.observe(claim, output, this.count(this.checks, done));

  private count<Result>(calls: Calls, done: (result: Result) => void): (result: Result) => void {
    calls.waiting++;
    return this.guard((result: Result) => {
      calls.waiting--;
      // That is also what a call gets that was given up unanswered.
      if (result !== "stale") calls.answered++;
      done(result);
    });
  }
}
