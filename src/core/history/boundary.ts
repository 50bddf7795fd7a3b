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
}

/** What one replica has heard, its own account included. */
export interface Survey extends Sizes {
  readonly replicas: number;
  readonly accounts: ReadonlyMap<number, Account>;
  /** The last block that it has proof of being committed. */
  readonly committed: number;
  /** The others have had their time to speak, and to show what was committed. */
  readonly graceOver: boolean;
}

function count({ accounts }: Survey, holds: (account: Account) => boolean): number {
  return [...accounts.values()].filter(holds).length;
}

/**
 * U2 (claims): no correct replica ran a block that a quorum never voted for. Quorums of a 2f + 1
 * protocol may meet in a liar alone, but there the one that ran the block shows its certificate.
 */
function isRefuted(survey: Survey, height: number): boolean {
  if (!survey.graceOver || height <= survey.committed) return false;
  return count(survey, ({ voted }) => voted < height) >= survey.quorum;
}

/** The last block that the earlier code may have run, by the accounts in hand. */
export function lastOldBlock(survey: Survey): number {
  const claims = Array.from(survey.accounts.values(), ({ ran }) => ran);
  return Math.max(0, ...claims.filter((ran) => !isRefuted(survey, ran)));
}

/**
 * U1 (accounts): a receipt has f + 1 signers. So one of them is heard here and tells the truth, as
 * long as those that stay away and those that lie are no more than f together.
 */
export function isComplete({ replicas, faults, accounts, graceOver }: Survey): boolean {
  return accounts.size >= (graceOver ? replicas - faults : replicas);
}

/** U4 (refusal): too few replicas hold the state after that block for a snapshot of it to be certified. */
export function isHopeless(survey: Survey): boolean {
  const { replicas, faults, accounts, graceOver } = survey;
  const last = lastOldBlock(survey);
  if (!graceOver || count(survey, ({ snapshot }) => snapshot >= last) > 0) return false;
  return count(survey, ({ height }) => height >= last) + replicas - accounts.size <= faults;
}
