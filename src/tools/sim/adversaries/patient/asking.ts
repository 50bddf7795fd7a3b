import type { PeerMessage } from "../../../../formats/generated/peer.js";
import type { Behaviour } from "../behaviour.js";
import { every, ledBy, patiently, sendLater } from "./conduct.js";

const ASK_MS = 40;
/** Too little to be replaced for. It lets whatever the asking makes pile up. */
const ORDER_DELAY_MS = 20;

/**
 * Asks for work that it does not need: slots that nobody has ordered, payloads that it has, shares of
 * results, and a relay of every instance. Its heartbeats say that it has committed nothing.
 */
export const asking: Behaviour = {
  name: "asking",
  create(puppet) {
    const { random, victims } = puppet;
    let height = 0;
    every(puppet, ASK_MS, () => {
      const handles = puppet.handles();
      if (handles.length === 0) return;
      const { id, chain } = random.pick(handles);
      const positions = [chain.committed, chain.committed - 1].filter((at) => chain.at(at));
      const digests = positions.flatMap((at) => chain.at(at)?.digest ?? []);
      const query = {
        $case: "payloadsQuery",
        value: { positions, digests, bytesEnough: 0 },
      } as const;
      const body = random.pick<PeerMessage["body"]>([
        {
          $case: "ask",
          value: { instances: handles.map((h) => h.id), positions: handles.map(() => 2 ** 40) },
        },
        {
          $case: "execAsk",
          value: { height: height + random.below(8), listed: random.chance(0.5) },
        },
        { $case: "instance", value: { instance: id, body: query } },
      ]);
      const message = { body };
      puppet.acted();
      for (const to of victims) puppet.send(to, message);
    });
    return patiently(puppet, {
      outgoing(to, message) {
        const { body } = message;
        if (body?.$case !== "status") {
          return sendLater(
            puppet,
            ledBy(puppet, message)?.orders ? ORDER_DELAY_MS : 0,
            to,
            message,
          );
        }
        ({ height } = body.value);
        const { committed } = body.value;
        const value = {
          ...body.value,
          committed: committed.map(() => 0),
          relay: [...committed.keys()],
        };
        return { body: { $case: "status", value } };
      },
    });
  },
};
