/** What has lately kept a request waiting, in words for the error of a call that times out. */
import { Budget } from "../formats/generated/client.js";

export interface Holdup {
  readonly cause: string;
  readonly atMs: number;
}

/** A request that is still held hears so again within this time. */
const STALE_MS = 10_000;
const TIMED_OUT = "No proved answer came in time";
const BUDGET_NAMES: Partial<Record<Budget, string>> = {
  [Budget.BUDGET_QUEUE]: "this key's budget of queued requests",
  [Budget.BUDGET_EXECUTION]: "this key's budget of execution time",
};

/** The replica only chooses among our words, so none of its text reaches an error. */
export function toldBusy(replica: number, budget: Budget | undefined, atMs: number): Holdup {
  const name = BUDGET_NAMES[budget ?? Budget.BUDGET_UNNAMED] ?? "its queue of requests";
  return { cause: `replica ${replica} says that ${name} is full`, atMs };
}

export function toldToRetry(atMs: number): Holdup {
  const budgets =
    "this key's budget of execution time, its budget of unacknowledged results, or that of each block, is full";
  return { cause: `the cluster keeps answering "retry", since ${budgets}`, atMs };
}

export function timeoutReason(holdup: Holdup | undefined, nowMs: number): string {
  return holdup && nowMs - holdup.atMs < STALE_MS ? `${TIMED_OUT}: ${holdup.cause}` : TIMED_OUT;
}
