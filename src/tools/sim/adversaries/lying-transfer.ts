import type { PeerMessage } from "../../../formats/generated/peer.js";
import { innermost } from "../network.js";
import { type Behaviour, cloneMessage } from "./behaviour.js";
import { mutate } from "./mutate.js";

const ANSWERS = ["offer", "chunk", "entries", "payloads", "checkpoint", "catchUp"];

/**
 * Claims to be far ahead, so that lagging replicas turn to it, and then answers them with altered
 * snapshots and entries, with an answer to an earlier question, or not at all.
 */
export const lyingTransfer: Behaviour = {
  name: "lying-transfer",
  create({ random, acted }) {
    const boast = random.pick([0, 3, 1000]);
    const earlier = new Map<string, PeerMessage>();
    return {
      outgoing(_, message) {
        if (message.body?.$case === "status") {
          const status = cloneMessage(message.body.value);
          status.height += boast;
          status.committed = status.committed.map((position) => position + boast);
          return { body: { $case: "status", value: status } };
        }
        const kind = innermost(message).$case;
        if (!ANSWERS.includes(kind) || random.chance(0.25)) return message;
        acted();
        const stale = earlier.get(kind);
        if (!stale || random.chance(0.2)) earlier.set(kind, message);
        return random.chance(0.6) ? mutate(random, message) : stale;
      },
    };
  },
};
