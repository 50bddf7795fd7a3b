/** Distance and slow hardware. They befall correct replicas too, and do not pass. */
import type { Random } from "./random.js";
import type { Simulation } from "./simulation.js";

export const TERRAIN_NAMES = ["wide-area-links", "thin-links", "slow-disk", "slow-processor"];

export interface Terrain {
  /** Replicas and clients stand at random points on a line, which takes this long from end to end. */
  readonly spanMs: number;
  /** The rate of every link between replicas, if it has a limit. */
  readonly bytesPerMs: number | undefined;
  /** By replica: what each sync takes on top, and what its processor takes over a message. */
  readonly extraSyncMs: readonly number[];
  readonly messageMs: readonly number[];
}

const CHANCE = 0.15;
/** A signature job and a command, in messages. */
const JOB_MESSAGES = 4;
const COMMAND_MESSAGES = 2;

export function drawTerrain(random: Random, replicas: number): Terrain {
  const ofSome = (choices: readonly number[]): number[] => {
    const value = random.chance(CHANCE) ? random.pick(choices) : 0;
    const one = random.below(replicas);
    return Array.from({ length: replicas }, (_, id) =>
      id === one || random.chance(0.3) ? value : 0,
    );
  };
  return {
    spanMs: random.chance(CHANCE) ? random.pick([40, 75, 150]) : 0,
    // 0.5, 2 and 10 Mbit/s.
    bytesPerMs: random.chance(CHANCE) ? random.pick([62.5, 250, 1250]) : undefined,
    extraSyncMs: ofSome([20, 60, 150]),
    // A larger cluster sends each replica more messages. None may be past its capacity for good.
    messageMs: ofSome([2 / replicas, 6 / replicas]),
  };
}

export function layOut(
  sim: Simulation,
  { spanMs, bytesPerMs, extraSyncMs, messageMs }: Terrain,
): void {
  const random = sim.random.fork();
  const places: number[] = [];
  const placeOf = (address: number): number => (places[address] ??= random.between(0, spanMs));
  const present = [spanMs, bytesPerMs, ...[extraSyncMs, messageMs].map((all) => Math.max(...all))];
  for (const [i, name] of TERRAIN_NAMES.entries()) if (present[i]) sim.counts.add(name);
  if (spanMs > 0 || bytesPerMs) {
    sim.links.paths = (from, to) => ({
      latencyMs: Math.max(sim.links.weather.latencyMs, Math.abs(placeOf(from) - placeOf(to))),
      bytesPerMs: Math.max(from, to) < sim.replicas ? bytesPerMs : undefined,
    });
  }
  for (const host of sim.ids.flatMap((id) => sim.hostsOf(id))) {
    const ms = messageMs[host.id] ?? 0;
    host.extraSyncMs = extraSyncMs[host.id] ?? 0;
    if (ms > 0)
      host.processor = {
        messageMs: ms,
        jobMs: JOB_MESSAGES * ms,
        commandMs: COMMAND_MESSAGES * ms,
      };
  }
}

/** What terrain can add to a round trip, with a vote at each end. */
export function worstTripMs({ spanMs, bytesPerMs, extraSyncMs, messageMs }: Terrain): number {
  // A vote takes two syncs, perhaps behind another, and a message is under a kilobyte.
  const voteMs = 3 * Math.max(...extraSyncMs) + 2 * JOB_MESSAGES * Math.max(...messageMs);
  return 2 * (spanMs + voteMs + 1000 / (bytesPerMs ?? Infinity));
}
