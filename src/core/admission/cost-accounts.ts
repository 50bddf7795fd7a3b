import { Outcome } from "../../formats/generated/client.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Answer, BlockResult } from "../rules/block-result.js";

/** Costs are in the meter's units, which are roughly microseconds. */
const UNITS_PER_MS = 1000;
/**
 * What ordinary work may cost for free: about twice what small puts and gets do. Its size already
 * makes it take turns. Results are covered for being read again, since a leader can repeat a
 * request at will, and must not run up its key's debt that way.
 */
const FREE = { request: 200, command: 25, bytesPerUnit: 8, resultBytesPerUnit: 512 };
/** The part of the time that the keys in debt have between them. */
const DEAR_SHARE = 1 / 2;
/** A key may owe this much, and have about as much again on its way. */
const CREDIT = 250 * UNITS_PER_MS;
/** With nobody else to serve, enough is on its way to keep execution busy across far links. */
const LONE_CREDIT = 1000 * UNITS_PER_MS;
/** Requests that a key may have on their way before any is charged, and more for each that is. */
const FIRST_WINDOW = 4;
const WINDOW_GROWTH = 8;
/** How much of the estimate for a key's requests outlasts a block in which they cost less. */
const ESTIMATE_KEPT = 3 / 4;
/** A key is alone when no other has been active for this long. */
const ALONE_TICKS = 5 * TICKS_PER_TIMEOUT;
const FORGET_TICKS = 600 * TICKS_PER_TIMEOUT;

interface Account {
  debt: number;
  /** What its next request is expected to cost beyond what is free. */
  estimate: number;
  /** How many of its requests with commands have been charged. */
  requests: number;
  chargedAtTick: number;
}

function freeCost({ requestBytes, results }: Answer): number {
  let cost = FREE.request + results.length * FREE.command + requestBytes / FREE.bytesPerUnit;
  for (const { length } of results) cost += length / FREE.resultBytesPerUnit;
  return cost;
}

/**
 * What each key has made execution cost, and so how many of its requests may be on their way. It is
 * charged from blocks, so correct replicas agree on it closely, whichever of them a key turns to.
 */
export class CostAccounts {
  private readonly accounts = new Map<string, Account>();
  private readonly debtors = new Set<Account>();
  private lastKey: string | undefined;
  /** When `lastKey` was last active, and when any other was. */
  private lastAtTick = -Infinity;
  private otherAtTick = -Infinity;

  constructor(private readonly env: Env) {}

  /** Zero while the key is past its share. */
  window(key: string): number {
    const account = this.accounts.get(key);
    if (!account) return FIRST_WINDOW;
    const alone = this.isAlone(key);
    if (!alone && account.debt > CREDIT) return 0;
    const affordable = Math.floor((alone ? LONE_CREDIT : CREDIT) / account.estimate);
    const earned = FIRST_WINDOW + WINDOW_GROWTH * account.requests;
    return Math.min(Math.max(affordable, alone ? 2 : 1), earned);
  }

  /** Whether it is cost that limits the key, and not just that it is new. */
  isDear(key: string): boolean {
    return (
      this.window(key) < FIRST_WINDOW + WINDOW_GROWTH * (this.accounts.get(key)?.requests ?? 0)
    );
  }

  /** The key has a request, here or in a block. */
  onActive(key: string): void {
    if (key !== this.lastKey) this.otherAtTick = this.lastAtTick;
    this.lastKey = key;
    this.lastAtTick = this.env.ticks;
  }

  onBlock({ answers, costs }: BlockResult): void {
    const bills = new Map<string, { free: number; requests: number }>();
    for (const answer of answers) {
      // Anyone can make up keys.
      if (answer.outcome === Outcome.OUTCOME_UNAUTHORIZED) continue;
      const bill = bills.get(answer.key) ?? { free: 0, requests: 0 };
      bill.free += freeCost(answer);
      if (answer.results.length > 0) bill.requests++;
      bills.set(answer.key, bill);
    }
    for (const [key, { free, requests }] of bills) {
      if (requests > 0) this.charge(key, Math.max(0, (costs.get(key) ?? 0) - free), requests);
    }
  }

  tick(): void {
    const { ticks, tuning } = this.env;
    const tickCost = (UNITS_PER_MS * tuning.timeoutMs) / TICKS_PER_TIMEOUT;
    const repaid = (DEAR_SHARE * tickCost) / this.debtors.size;
    for (const account of this.debtors) {
      account.debt = Math.max(0, account.debt - repaid);
      if (account.debt === 0) this.debtors.delete(account);
    }
    if (ticks % FORGET_TICKS !== 0) return;
    for (const [key, { debt, chargedAtTick }] of this.accounts) {
      if (debt === 0 && ticks - chargedAtTick > FORGET_TICKS) this.accounts.delete(key);
    }
  }

  private charge(key: string, cost: number, requests: number): void {
    const { ticks } = this.env;
    this.onActive(key);
    const account = this.accounts.get(key) ?? {
      debt: 0,
      estimate: 0,
      requests: 0,
      chargedAtTick: 0,
    };
    this.accounts.set(key, account);
    // Time that nobody else wanted is not owed.
    account.debt = this.isAlone(key) ? cost : account.debt + cost;
    account.estimate = Math.max(cost / requests, account.estimate * ESTIMATE_KEPT);
    account.requests += requests;
    account.chargedAtTick = ticks;
    if (account.debt > 0) this.debtors.add(account);
  }

  private isAlone(key: string): boolean {
    const otherAtTick = key === this.lastKey ? this.otherAtTick : this.lastAtTick;
    return this.env.ticks - otherAtTick > ALONE_TICKS;
  }
}
