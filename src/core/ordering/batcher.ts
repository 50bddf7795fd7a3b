import { encode } from "../../formats/codec.js";
import { Batch } from "../../formats/generated/entry.js";
import { KIB, REQUEST_BYTES_MAX } from "../../formats/limits.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import type { Progress } from "../progress.js";
import { Linger } from "./linger.js";
import { leaderWindow, type RequestQueue } from "./ordering.js";

interface Flight {
  readonly position: number;
  readonly bytes: number;
  readonly proposedMs: number;
  committedMs: number | undefined;
}

/**
 * The first and least budget: what 10 Mbit/s carries to all peers in a third of a second. Commits
 * are also slow when CPUs are short, and then smaller batches would only make them shorter.
 */
function leastBudgetBytes({ replicas }: Env): number {
  return Math.max(16 * KIB, (384 * KIB) / (replicas - 1));
}

/**
 * Cuts the mempool into batches for the instance that this replica leads.
 *
 * Votes queue behind payloads on a slow link, and a leader that filled its pipeline regardless would
 * be deposed for it. So the uncommitted bytes have a budget, which grows while commits are about as
 * quick as the quickest, and shrinks when they take a fifth of a timeout longer.
 */
export class Batcher {
  /** Batches proposed in `view` and not yet executed. */
  private flights: Flight[] = [];
  private view = 0;
  private budgetBytes: number;
  private quickestMs = Infinity;
  private readonly linger: Linger;

  constructor(
    private readonly env: Env<"clock">,
    private readonly handle: InstanceHandle,
    private readonly progress: Progress,
    private readonly mempool: RequestQueue,
  ) {
    this.linger = new Linger(env);
    this.budgetBytes = leastBudgetBytes(env);
  }

  advance(): void {
    const { env, handle, mempool } = this;
    this.land();
    while (mempool.bytes > 0 && handle.instance.canPropose()) {
      const executed = this.progress.position(handle.id);
      if (handle.instance.tip >= executed + leaderWindow(env)) return;
      const flyingBytes = this.flights.reduce(
        (sum, f) => sum + (f.committedMs === undefined ? f.bytes : 0),
        0,
      );
      // Two fit in a grown budget, so that the link is busy while the votes for the first come back.
      // Halving the least would double the signatures on a cluster that is already short of time.
      const shareBytes = Math.max(this.budgetBytes / 2, leastBudgetBytes(env));
      const bytesMax = Math.min(env.tuning.batchBytes, shareBytes, REQUEST_BYTES_MAX);
      if (flyingBytes > 0 && flyingBytes + Math.min(mempool.bytes, bytesMax) > this.budgetBytes)
        return;
      const full = mempool.bytes >= bytesMax || mempool.commands >= env.tuning.batchCommands;
      if (!full && !this.linger.over(handle.instance.tip > executed)) return;
      this.propose(bytesMax);
    }
  }

  private propose(bytesMax: number): void {
    const { env, handle } = this;
    const { requests, queuedMs } = this.mempool.take(bytesMax, env.tuning.batchCommands);
    const payload = encode(Batch, { requests });
    const proposedMs = env.clock.nowMs();
    handle.propose(payload);
    this.linger.onProposed(requests.length);
    this.flights.push({
      position: handle.instance.tip,
      bytes: payload.length,
      proposedMs,
      committedMs: undefined,
    });
    env.observe({ kind: "phase", phase: "queue", durationMs: proposedMs - queuedMs });
  }

  private land(): void {
    const { env, handle } = this;
    if (handle.instance.view !== this.view) {
      this.view = handle.instance.view;
      this.flights = [];
      this.budgetBytes = leastBudgetBytes(env);
      this.quickestMs = Infinity;
    }
    if (this.flights.length === 0) return;
    const nowMs = env.clock.nowMs();
    for (const flight of this.flights) {
      if (flight.committedMs !== undefined || flight.position > handle.chain.committed) continue;
      flight.committedMs = nowMs;
      this.adapt(flight.bytes, nowMs - flight.proposedMs);
    }
    while (this.flights[0] && this.flights[0].position <= this.progress.position(handle.id)) {
      const { proposedMs, committedMs = nowMs } = this.flights.shift() as Flight;
      this.linger.onExecuted(nowMs - proposedMs);
      env.observe({ kind: "phase", phase: "execute", durationMs: nowMs - committedMs });
    }
  }

  private adapt(bytes: number, durationMs: number): void {
    const { tuning, rules } = this.env;
    this.env.observe({ kind: "phase", phase: "commit", durationMs });
    this.quickestMs = Math.min(this.quickestMs, durationMs);
    const delayMs = durationMs - this.quickestMs;
    if (delayMs > tuning.timeoutMs / 5) {
      this.budgetBytes = Math.max(this.budgetBytes * 0.7, leastBudgetBytes(this.env));
    } else if (
      delayMs < tuning.timeoutMs / 10 &&
      this.mempool.bytes + bytes > this.budgetBytes / 2
    ) {
      this.budgetBytes = Math.min(
        this.budgetBytes + bytes / 2,
        tuning.batchBytes * rules.pipelineDepth,
      );
    }
  }
}
