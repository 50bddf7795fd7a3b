import { innermost } from "../../network.js";
import type { Behaviour } from "../behaviour.js";
import { ledBy, patiently } from "./conduct.js";

const SHOWN = new Set(["certificate", "proof", "catchUp"]);

/**
 * Serves only some. It commits promptly with just enough replicas for a quorum, so that too few
 * suspect it. The rest see only that slots have committed, and then only in every other stretch of
 * time. Every receipt needs one of them, since it signs no results.
 */
export const favouring: Behaviour = {
  name: "serving-only-some",
  create(puppet) {
    const { victims, accomplices, quorum, tuning } = puppet;
    const shunned = victims.slice(Math.max(1, quorum - accomplices.length));
    return patiently(puppet, {
      outgoing(to, message) {
        if (!shunned.includes(to) || !ledBy(puppet, message)) return message;
        const shows = Math.floor(puppet.nowMs() / (7 * tuning.timeoutMs)) % 2 === 0;
        return shows && SHOWN.has(innermost(message).$case) ? message : void puppet.acted();
      },
    });
  },
};
