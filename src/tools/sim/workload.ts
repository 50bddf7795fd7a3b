import type { Pending, SimClient } from "./client.js";
import type { Simulation } from "./simulation.js";

export interface Load {
  /** The mean pause between a client's bursts. */
  readonly pauseMs: number;
  /** A burst has up to this many calls. */
  readonly burst: number;
  /** A client with this many unanswered calls skips its turn. */
  readonly waitingMax: number;
  /** Values are padded to this, so that they fill segments. */
  readonly valueBytes?: number;
  /** Half of the calls on registers go to so many further keys, whose rows last until cleaning moves them. */
  readonly coldKeys?: number;
}

export const STEADY_LOAD: Load = { pauseMs: 100, burst: 2, waitingMax: 4 };
const REGISTERS = ["a", "b"];

/** Has a client read, write, delete and count on a few shared keys. Gives the way to stop. */
export function startLoad(sim: Simulation, client: SimClient, load = STEADY_LOAD): () => void {
  const random = sim.random.fork();
  const { valueBytes = 0, coldKeys = 0 } = load;
  let written = 0;
  let running = true;
  const call = (): Pending => {
    const roll = random.fraction();
    const isCold = coldKeys > 0 && random.chance(0.5);
    const key = isCold ? `cold${random.below(coldKeys)}` : random.pick(REGISTERS);
    if (roll < 0.4) return client.incr("counter");
    if (roll < 0.5) return client.get("counter");
    if (roll < 0.7) return client.get(key);
    if (roll < 0.75) return client.del(key);
    return client.put(key, `c${client.address}-${++written}`.padEnd(valueBytes, "."));
  };
  const turn = (): void => {
    if (!running) return;
    for (let left = random.int(1, load.burst); left > 0; left--) {
      if (client.waiting < load.waitingMax) call();
    }
    sim.scheduler.after(random.between(0, 2 * load.pauseMs), turn);
  };
  sim.scheduler.after(random.between(0, load.pauseMs), turn);
  return () => (running = false);
}
