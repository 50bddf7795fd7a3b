import { REQUEST_BYTES_MAX } from "../../formats/limits.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { encodeBatch } from "../rules/stored.js";
import { ByteBudget } from "./byte-budget.js";
import { Linger } from "./linger.js";
import { leaderWindow, type OrderingParts } from "./ordering.js";
import { Pace } from "./pace.js";
import { Regulars } from "./regulars.js";

interface Flight {
  readonly position: number;
  readonly bytes: number;
  readonly requests: number;
  readonly connections: ReadonlySet<number>;
  readonly proposedMs: number;
  committedMs: number | undefined;
}

/** Cuts the mempool into batches for the instance that this replica leads. */
export class Batcher {
  /** Batches proposed in `view` and not yet executed. */
  private flights: Flight[] = [];
  private view = 0;
  private readonly budget: ByteBudget;
  private readonly linger: Linger;
  private readonly pace: Pace;
  private readonly regulars: Regulars;

  constructor(
    private readonly parts: OrderingParts,
    private readonly handle: InstanceHandle,
  ) {
    const { env, mempool } = parts;
    const { yardstick } = parts.monitor;
    this.regulars = new Regulars(
      env,
      yardstick,
      1,
      (connection) =>
        mempool.hasFrom(connection) || this.flights.some((f) => f.connections.has(connection)),
    );
    this.linger = new Linger(env, yardstick, (flightMs) => this.regulars.dueMs(flightMs));
    this.pace = new Pace(env);
    this.budget = new ByteBudget(env, yardstick);
  }

  advance(): void {
    const { env, progress, mempool } = this.parts;
    const { handle, budget } = this;
    this.land();
    while (mempool.bytes > 0 && handle.instance.canPropose()) {
      const executed = progress.position(handle.id);
      if (handle.instance.tip >= executed + leaderWindow(env)) return;
      // Two fit in the budget, so that the link is busy while the votes for the first come back.
      const bytesMax = Math.min(env.tuning.batchBytes, budget.bytes / 2, REQUEST_BYTES_MAX);
      const { flyingBytes } = this;
      if (flyingBytes > 0 && flyingBytes + Math.min(mempool.bytes, bytesMax) > budget.bytes) return;
      const full = mempool.bytes >= bytesMax || mempool.commands >= env.tuning.batchCommands;
      if (!full && !this.linger.over(handle.instance.tip > executed)) return;
      if (!this.pace.allows(handle.instance.tip - handle.instance.certified)) return;
      this.propose(bytesMax);
    }
  }

  private get flyingBytes(): number {
    return this.flights.reduce((sum, f) => sum + (f.committedMs === undefined ? f.bytes : 0), 0);
  }

  private propose(bytesMax: number): void {
    const { env, mempool } = this.parts;
    const { handle } = this;
    const { requests, queuedMs, connections } = mempool.take(bytesMax, env.tuning.batchCommands);
    const payload = encodeBatch(requests);
    const proposedMs = env.clock.nowMs();
    handle.propose(payload);
    this.linger.onProposed(requests.length);
    this.pace.onProposed(this.budget.unqueuedMs);
    this.regulars.onProposed(connections);
    this.flights.push({
      position: handle.instance.tip,
      bytes: payload.length,
      requests: requests.length,
      connections,
      proposedMs,
      committedMs: undefined,
    });
    env.observe({ kind: "phase", phase: "queue", durationMs: proposedMs - queuedMs });
  }

  private land(): void {
    const { env, progress, mempool } = this.parts;
    const { handle } = this;
    if (handle.instance.view !== this.view) {
      this.view = handle.instance.view;
      this.flights = [];
    }
    if (this.flights.length === 0) return;
    const nowMs = env.clock.nowMs();
    const wantedBytes = mempool.bytes + this.flyingBytes;
    for (const flight of this.flights) {
      if (flight.committedMs !== undefined || flight.position > handle.chain.committed) continue;
      const durationMs = nowMs - flight.proposedMs;
      env.observe({ kind: "phase", phase: "commit", durationMs });
      this.budget.onCommitted(flight.bytes, durationMs, wantedBytes);
      flight.committedMs = nowMs;
    }
    while (this.flights[0] && this.flights[0].position <= progress.position(handle.id)) {
      const { committedMs = nowMs, connections, requests } = this.flights.shift() as Flight;
      this.regulars.onServed(connections, requests);
      env.observe({ kind: "phase", phase: "execute", durationMs: nowMs - committedMs });
    }
  }
}
