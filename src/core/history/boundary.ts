/** Where new application code may begin: the rules of docs/upgrades.md, as pure functions. */
import type { Sizes } from "../../formats/protocols.js";

/** One replica's word on where it stopped. */
export interface Account {
  /** That of the state which it holds. */
  readonly height: number;
  /** The last block that it knows to belong to earlier code. */
  readonly ran: number;
  /** The last block that it has voted for, or knows to be committed. */
  readonly voted: number;
  /** The height of its latest certified snapshot. */
  readonly snapshot: number;
  /** It knows where its code begins. */
  readonly running: boolean;
  /** It has had its time to show what was committed. */
  readonly graceOver: boolean;
}

/** What one replica has heard, its own account included. */
export interface Survey extends Sizes {
  readonly replicas: number;
  readonly accounts: ReadonlyMap<number, Account>;
  /** The last block that it has proof of being committed. */
  readonly committed: number;
  /** Those that are missing have had their time to speak. */
  readonly graceOver: boolean;
}

export function whoseAccounts(
  { accounts }: Survey,
  holds: (account: Account) => boolean,
): number[] {
  return [...accounts]
    .flatMap(([id, account]) => (holds(account) ? [id] : []))
    .sort((a, b) => a - b);
}

function count(survey: Survey, holds: (account: Account) => boolean): number {
  return whoseAccounts(survey, holds).length;
}

/**
 * U1 (accounts): a receipt has f + 1 signers. So one of them is heard here and tells the truth, as
 * long as those that stay away and those that lie are no more than f together.
 */
export function isComplete({ replicas, faults, accounts, graceOver }: Survey): boolean {
  return accounts.size >= (graceOver ? replicas - faults : replicas);
}

/**
 * U2 (claims): no correct replica ran a block that a quorum never voted for. Quorums of a 2f + 1
 * protocol may meet in a liar alone, but there the one that ran the block shows its certificate.
 */
function isRefuted(survey: Survey, { ran, graceOver }: Account): boolean {
  if (!graceOver || ran <= survey.committed) return false;
  return count(survey, ({ voted }) => voted < ran) >= survey.quorum;
}

/** The last block that the earlier code may have run, by the accounts in hand. */
export function lastOldBlock(survey: Survey): number {
  const standing = [...survey.accounts.values()].filter((account) => !isRefuted(survey, account));
  return Math.max(0, ...standing.map(({ ran }) => ran));
}

/**
 * U3 (the certificate): a replica signs for a height, or takes a certificate for it, only if this
 * holds. A certificate alone is not enough: a liar may have kept it from an upgrade that was given up.
 */
export function mayBeginAfter(survey: Survey, height: number): boolean {
  return isComplete(survey) && lastOldBlock(survey) <= height;
}

/** U4 (refusal): too few replicas hold the state after that block for a snapshot of it to be certified. */
export function isHopeless(survey: Survey): boolean {
  const { replicas, faults, accounts, graceOver } = survey;
  const last = lastOldBlock(survey);
  const mayYetServe = ({ running, snapshot, ran, graceOver }: Account): boolean =>
    running || snapshot >= last || (ran === last && !graceOver);
  if (!graceOver || count(survey, mayYetServe) > 0) return false;
  return count(survey, ({ height }) => height >= last) + replicas - accounts.size <= faults;
}

/**
 * U5 (no record): whether a replica that has run no block may take it that no upgrade is under way
 * above the height `since`. One that claims otherwise is heard out, unless a correct replica runs.
 */
export function isCalm(survey: Survey, since: number): boolean {
  const isQuiet = (account: Account): boolean => account.running || account.ran <= since;
  if (count(survey, isQuiet) < survey.quorum) return false;
  const running = count(survey, (account) => account.running);
  // A block that has votes may have run at a replica that is yet to speak.
  const hasVotes = count(survey, (account) => !account.running && account.voted > since) > 0;
  if (hasVotes && running <= survey.faults && !isComplete(survey)) return false;
  const isOverruled = (account: Account): boolean =>
    isRefuted(survey, account) || running > (account.graceOver ? 0 : survey.faults);
  return [...survey.accounts.values()].every((one) => isQuiet(one) || isOverruled(one));
}
