/** Runs many seeds, on several threads, and adds up what happened in them. */
import { Worker } from "node:worker_threads";
import type { Step } from "../core/events.js";
import { PROTOCOLS, type Protocol, usesSigner } from "../core/protocols.js";
import { BEHAVIOURS } from "./adversaries/all.js";
import { MISHAPS } from "./mishaps.js";
import type { Case } from "./plan.js";
import { runSeed, type SeedResult } from "./run-seed.js";

export interface Campaign {
  readonly protocol: Protocol;
  /** Seed s runs with `sizes[s % sizes.length]` replicas. */
  readonly sizes: readonly number[];
  readonly firstSeed: number;
  readonly lastSeed: number;
}

export function caseOf({ protocol, sizes }: Campaign, seed: number): Case {
  return { protocol, replicas: sizes[seed % sizes.length] as number, seed };
}

export function replayCommand({ protocol, replicas, seed }: Case): string {
  return `destiny sim --protocol ${protocol} --replicas ${replicas} --seeds ${seed} --trace`;
}

/** Gives each result to `take`, in no fixed order, and starts no more seeds once it says false. */
export async function runCampaign(
  campaign: Campaign,
  threads: number,
  take: (result: SeedResult) => boolean,
): Promise<void> {
  let next = campaign.firstSeed;
  const report = (result: SeedResult): void => {
    if (!take(result)) next = Infinity;
  };
  const count = Math.min(threads, campaign.lastSeed - next + 1);
  if (count === 1) {
    while (next <= campaign.lastSeed) report(runSeed(caseOf(campaign, next++)));
    return;
  }
  const workers = Array.from(
    { length: count },
    () => new Worker(new URL("worker.js", import.meta.url)),
  );
  const drain = (worker: Worker): Promise<void> =>
    new Promise((resolve, reject) => {
      let running: Case;
      const feed = (): void => {
        if (next > campaign.lastSeed) return resolve();
        worker.postMessage((running = caseOf(campaign, next++)));
      };
      worker.on("error", (cause) => {
        reject(new Error(`The simulator failed in: ${replayCommand(running)}\n${cause.stack}`));
      });
      worker.on("message", (result: SeedResult) => {
        report(result);
        feed();
      });
      feed();
    });
  try {
    await Promise.all(workers.map(drain));
  } finally {
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
}

/** The names of the faults that a campaign can inject into this protocol. */
export function faultNames(protocol: Protocol): string[] {
  return [
    ...["loss", "duplication", "reordering", "clock-drift"],
    ...MISHAPS.map(({ name }) => name),
    ...["death", "wipe", "torn-write", "lost-write", "lost-directory-entry"],
    ...BEHAVIOURS.filter(({ fits }) => fits?.(protocol) ?? true).map(({ name }) => name),
    ...["client-replay", "client-duplicate"],
  ];
}

type Scope = (protocol: Protocol) => boolean;
const all: Scope = () => true;
const dqbft: Scope = (protocol) => PROTOCOLS[protocol].ordering === "dqbft";
const sbft: Scope = (protocol) => PROTOCOLS[protocol].instance === "sbft";

/** Which protocols have each step. A new step does not compile until it is listed. */
const STEPS: Record<Step, Scope> = {
  wish: all,
  "view-proof": all,
  "view-started": all,
  "view-joined": all,
  "entry-fetched": all,
  "payload-pulled": all,
  "no-op-proposed": dqbft,
  "probation-wait": dqbft,
  "reinstatement-wish": dqbft,
  "censorship-warning": dqbft,
  "censorship-wish": dqbft,
  "reference-asked": dqbft,
  "request-forwarded": all,
  "assign-executed": dqbft,
  "repeat-answered": all,
  "session-evicted": all,
  "execution-share-asked": all,
  busy: all,
  "fast-path": sbft,
  "slow-path": sbft,
  "checkpoint-stable": (protocol) => !usesSigner(protocol),
  "snapshot-certified": all,
  "log-trimmed": all,
  "transfer-started": all,
  "transfer-finished": all,
  rejoined: all,
};

/** The names of the recovery paths that this protocol has. */
export function recoveryNames(protocol: Protocol): string[] {
  const steps = Object.entries(STEPS).filter(([, applies]) => applies(protocol));
  return [...steps.map(([step]) => step), "torn-tail-cut", "lie-rejected"];
}
