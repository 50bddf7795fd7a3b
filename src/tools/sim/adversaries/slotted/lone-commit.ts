import type { Behaviour } from "../behaviour.js";
import { isSlotted, unwrap } from "./messages.js";

/**
 * Helps at most f correct replicas to commit, and helps nobody to catch up. Those few cannot prove
 * a PBFT commit to the rest, and their commit must survive a view change that they take no part in.
 */
export const loneCommit: Behaviour = {
  name: "lone-commit",
  fits: isSlotted,
  create({ pact, victims, faults, acted }) {
    const shuffled = pact.shuffled(victims);
    const favoured = shuffled.slice(0, pact.int(1, faults));
    const inTheDark = shuffled.slice(shuffled.length - pact.int(0, faults));
    return {
      outgoing(to, message) {
        const kind = unwrap(message).body?.$case;
        if (kind === "catchUp" || kind === "stalled") return undefined;
        if (kind === "prePrepare" && inTheDark.includes(to)) return undefined;
        if ((kind !== "commit" && kind !== "proof") || favoured.includes(to)) return message;
        return void acted();
      },
    };
  },
};
