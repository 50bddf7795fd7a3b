import { type Delays, NO_DELAYS } from "./delaying.js";

/** A delay starts at the first of these times the scale, and grows for as long as that hurts more. */
const LADDER = [0.5, 1, 1.5, 2.5, 4];
/** A pause is a part of each second, whatever the scale. */
const PAUSE_SCALE_MS = 200;

/**
 * Searches for the delays that hurt most: those just short of what gets a leader replaced, or makes a
 * client leave. It takes each kind in turn, on top of the best found so far. `harm` runs a trial.
 */
export function searchDelays(
  kinds: readonly (keyof Delays)[],
  scaleMs: number,
  harm: (delays: Delays) => number,
): Delays {
  let best = { delays: NO_DELAYS, harm: 0 };
  for (const kind of kinds) {
    const { delays: base } = best;
    let last = 0;
    for (const rung of LADDER) {
      const delayMs = Math.round(rung * (kind === "pauseMs" ? PAUSE_SCALE_MS : scaleMs));
      const delays = { ...base, [kind]: delayMs };
      const found = harm(delays);
      if (found > best.harm) best = { delays, harm: found };
      if (found <= last) break;
      last = found;
    }
  }
  return best.delays;
}
