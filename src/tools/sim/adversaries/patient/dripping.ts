import type { Behaviour } from "../behaviour.js";
import { every, holdingReplies, ledBy, patiently, primaryOf } from "./conduct.js";

/** No more is held back in one line. */
const HELD_MAX = 256;

/**
 * Fills its pipeline, lets the primary order all of it, and gives out one slot per timeout, so that
 * each commit comes just before the watch would expire. Its clients get one answer at that pace.
 */
export const dripping: Behaviour = {
  name: "dripping",
  create(puppet) {
    /** By instance, or -1 for clients, and then by slot. */
    const lines = new Map<number, Map<number, (() => void)[]>>();
    const hold = (line: number, place: number, send: () => void): undefined => {
      const held = lines.get(line) ?? new Map<number, (() => void)[]>();
      if (held.size < HELD_MAX)
        lines.set(line, held.set(place, [...(held.get(place) ?? []), send]));
      return void puppet.acted();
    };
    every(puppet, 0.9 * puppet.tuning.timeoutMs, () => {
      for (const held of lines.values()) {
        const first = Math.min(...held.keys());
        for (const send of held.get(first) ?? []) send();
        held.delete(first);
      }
    });
    let replies = 0;
    return patiently(
      puppet,
      holdingReplies((send) => hold(-1, replies++, send)),
      {
        outgoing(to, message) {
          const led = ledBy(puppet, message);
          if (led?.proposal === undefined || (!led.orders && to === primaryOf(puppet)))
            return message;
          return hold(led.handle.id, led.proposal, () => puppet.send(to, message));
        },
      },
    );
  },
};
