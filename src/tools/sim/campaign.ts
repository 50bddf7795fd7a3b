/** Runs many seeds on several threads. */
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import type { Protocol } from "../../formats/protocols.js";
import type { Case } from "./plan.js";
import type { SeedResult } from "./run-seed.js";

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

/** A seed's garbage dies young, if the young generation is large enough to wait for that. */
const LIMITS = { maxYoungGenerationSizeMb: 96, maxOldGenerationSizeMb: 1024 };

/** Threads that run one campaign after another. They take hundreds of seeds to reach full speed. */
export class Crew {
  private readonly workers: Worker[] = [];

  constructor(private readonly threads: number) {}

  /** Gives each result to `take`, in no fixed order, and starts no more seeds once it says false. */
  async run(campaign: Campaign, take: (result: SeedResult) => boolean): Promise<void> {
    let next = campaign.firstSeed;
    while (this.workers.length < Math.min(this.threads, campaign.lastSeed - next + 1)) {
      const file = new URL("worker.js", import.meta.url);
      this.workers.push(new Worker(file, { resourceLimits: LIMITS }));
    }
    const drain = async (worker: Worker): Promise<void> => {
      while (next <= campaign.lastSeed) {
        if (!take(await runOn(worker, caseOf(campaign, next++)))) next = Infinity;
      }
    };
    await Promise.all(this.workers.map(drain));
  }

  async close(): Promise<void> {
    await Promise.all(this.workers.map((worker) => worker.terminate()));
  }
}

async function runOn(worker: Worker, which: Case): Promise<SeedResult> {
  worker.postMessage(which);
  try {
    const [result] = (await once(worker, "message")) as [SeedResult];
    return result;
  } catch (cause) {
    const detail = cause instanceof Error ? cause.stack : String(cause);
    throw new Error(`The simulator failed in: ${replayCommand(which)}\n${detail}`, { cause });
  }
}
