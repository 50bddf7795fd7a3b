/** Clients that write at a steady rate, whatever becomes of their calls, and what they get for it. */
import type { Pending, SimClient } from "./client.js";
import type { Simulation } from "./simulation.js";

export interface Offer {
  /** One client for each. */
  readonly homes: readonly number[];
  /** Of all the clients together. */
  readonly perSecond: number;
  readonly valueBytes?: number;
  readonly key?: string;
}

/** What became of the calls that were made in some stretch of time. */
export interface Service {
  readonly made: number;
  readonly answered: number;
  /** A call that has no answer counts with its age, and one that failed as Infinity. */
  readonly medianMs: number;
  readonly maxMs: number;
}

interface Timed {
  readonly client: SimClient;
  readonly startMs: number;
  readonly call: Pending;
}

export class OpenLoop {
  readonly clients: readonly SimClient[];
  private readonly calls: Timed[] = [];
  private running = true;

  constructor(
    private readonly sim: Simulation,
    { homes, perSecond, valueBytes = 8, key }: Offer,
  ) {
    const random = sim.random.fork();
    const gapMs = (1000 * homes.length) / perSecond;
    const value = "v".repeat(valueBytes);
    this.clients = homes.map((home) => sim.client({ home, key }));
    const turn = (client: SimClient): void => {
      if (!this.running) return;
      // Calls in flight seldom share a key, so that the history stays easy to check.
      const call = client.put(`c${client.address}-${this.calls.length % 64}`, value);
      this.calls.push({ client, startMs: sim.nowMs, call });
      sim.scheduler.after(gapMs * random.between(0.5, 1.5), () => turn(client));
    };
    for (const client of this.clients) {
      sim.scheduler.after(random.between(0, gapMs), () => turn(client));
    }
  }

  stop(): void {
    this.running = false;
  }

  /** Stops, and gives the calls that are open some time to end. */
  finish(withinMs: number): void {
    const { sim, clients } = this;
    const endMs = sim.nowMs + withinMs;
    this.stop();
    while (sim.nowMs <= endMs && clients.some(({ waiting }) => waiting > 0)) sim.run(100);
  }

  /** Runs for a while, and tells of the calls made in that time. */
  measure(durationMs: number): Service {
    const fromMs = this.sim.nowMs;
    this.sim.run(durationMs);
    return this.service(fromMs);
  }

  /** Tells of the calls made since a time, by one client or by all. */
  service(fromMs: number, client?: SimClient): Service {
    const calls = this.calls.filter(
      (timed) => timed.startMs >= fromMs && timed.client === (client ?? timed.client),
    );
    const times = calls
      .map(({ call, startMs }) =>
        call.error ? Infinity : (call.endedMs ?? this.sim.nowMs) - startMs,
      )
      .sort((a, b) => a - b);
    return {
      made: calls.length,
      answered: calls.filter(({ call }) => call.answer).length,
      medianMs: times[times.length >> 1] ?? NaN,
      maxMs: times.at(-1) ?? NaN,
    };
  }
}
