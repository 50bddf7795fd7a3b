import { type Delays, NO_DELAYS } from "./delaying.js";

const HALVINGS = 3;
/** A pause is a part of each second, whatever the round trip. */
const PAUSE_MS_MAX = 400;

/**
 * Searches for the delays that hurt most: those just short of what gets a leader replaced, or makes a
 * client leave. It bisects each kind in turn, on top of the best found so far, from nothing to twice
 * `scaleMs`. `harm` runs a trial.
 */
export function searchDelays(
  kinds: readonly (keyof Delays)[],
  scaleMs: number,
  harm: (delays: Delays) => number,
): Delays {
  let best = { delays: NO_DELAYS, harm: 0 };
  for (const kind of kinds) {
    let [low, high] = [0, kind === "pauseMs" ? PAUSE_MS_MAX : 2 * scaleMs];
    for (let step = 0; step <= HALVINGS; step++) {
      const delayMs = Math.round((low + high) / 2);
      const delays = { ...best.delays, [kind]: delayMs };
      const found = harm(delays);
      if (found <= best.harm) high = delayMs;
      else [low, best] = [delayMs, { delays, harm: found }];
    }
  }
  return best.delays;
}
