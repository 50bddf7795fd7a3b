import type { InstanceHandle } from "../../../../core/consensus/instance.js";
import { signWishes } from "../../../../core/pacemaker/wishes.js";
import type { Behaviour } from "../behaviour.js";
import { every, ledBy, patiently, primaryOf } from "./conduct.js";

/** It serves for this many timeouts in each term, which outlasts a first probation. */
const SERVICE_TIMEOUTS = 8;

/**
 * Serves well until it is trusted, leaves slots on credit, and gives up its office just before it
 * would lose it. If view changes raised the timeout, each stall would be twice the last, so it
 * tries that too.
 */
export const abdicating: Behaviour = {
  name: "abdicating",
  create(puppet) {
    const { timeoutMs } = puppet.tuning;
    const terms = new Map<number, { view: number; stallAtMs: number; count: number }>();
    const termOf = ({ id, instance }: InstanceHandle): { stallAtMs: number; count: number } => {
      const last = terms.get(id);
      if (last?.view === instance.view) return last;
      const count = last ? last.count + 1 : 0;
      const stallAtMs = puppet.nowMs() + SERVICE_TIMEOUTS * timeoutMs * 2 ** Math.max(0, count - 1);
      const term = { view: instance.view, stallAtMs, count };
      terms.set(id, term);
      return term;
    };
    every(puppet, timeoutMs / 10, () => {
      for (const handle of puppet.handles()) {
        if (handle.presentLeader !== puppet.id) continue;
        const { stallAtMs, count } = termOf(handle);
        if (puppet.nowMs() < stallAtMs + 0.8 * timeoutMs * 2 ** count) continue;
        const value = signWishes(puppet, new Map([[handle.id, handle.instance.view + 1]]));
        puppet.acted();
        for (const to of puppet.victims) puppet.send(to, { body: { $case: "wishes", value } });
      }
    });
    return patiently(puppet, {
      outgoing(to, message) {
        const led = ledBy(puppet, message);
        if (!led || puppet.nowMs() < termOf(led.handle).stallAtMs) return message;
        const bait = !led.orders && led.proposal !== undefined && to === primaryOf(puppet);
        return bait ? message : undefined;
      },
    });
  },
};
