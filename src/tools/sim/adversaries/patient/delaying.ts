import type { Behaviour, Puppet, Tactics } from "../behaviour.js";
import { holdingReplies, ledBy, patiently, primaryOf, sendLater } from "./conduct.js";

/** How late a leader sends each kind of thing. */
export interface Delays {
  /** What it says as the primary. */
  readonly orderMs: number;
  /** What it says in any other instance that it leads, but for showing the primary its proposals. */
  readonly slotMs: number;
  /** Its answers to clients. */
  readonly replyMs: number;
  /** All that it says to one correct replica, on top. */
  readonly victimMs: number;
  /** For this long in each second it says nothing as a leader. */
  readonly pauseMs: number;
}

export const NO_DELAYS: Delays = { orderMs: 0, slotMs: 0, replyMs: 0, victimMs: 0, pauseMs: 0 };

const SECOND_MS = 1000;

function tacticsOf(puppet: Puppet, delays: Delays): Tactics {
  const { orderMs, slotMs, replyMs, victimMs, pauseMs } = delays;
  const victim = puppet.victims.at(-1);
  return patiently(
    puppet,
    holdingReplies((send) => puppet.after(replyMs, send)),
    {
      outgoing(to, message) {
        const led = ledBy(puppet, message);
        let delayMs = to === victim ? victimMs : 0;
        // The primary orders a slot that it has seen, and everything after it then waits.
        const bait = !led?.orders && led?.proposal !== undefined && to === primaryOf(puppet);
        if (led && !bait) {
          delayMs += led.orders ? orderMs : slotMs;
          delayMs += Math.max(0, pauseMs - (puppet.nowMs() % SECOND_MS));
        }
        return sendLater(puppet, delayMs, to, message);
      },
    },
  );
}

export function delaying(delays: Partial<Delays>): Behaviour {
  return { name: "delaying", create: (puppet) => tacticsOf(puppet, { ...NO_DELAYS, ...delays }) };
}

/** Does everything that it owes, shortly before the timeout for it. */
export const justInTime: Behaviour = {
  name: "just-in-time",
  create(puppet) {
    const lateMs = 0.8 * puppet.tuning.timeoutMs;
    return tacticsOf(puppet, {
      ...NO_DELAYS,
      orderMs: lateMs,
      slotMs: lateMs,
      replyMs: lateMs / 2,
    });
  },
};
