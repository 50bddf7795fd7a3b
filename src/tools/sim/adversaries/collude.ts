import { decode, encode } from "../../../formats/codec.js";
import { Order } from "../../../formats/generated/entry.js";
import { PROTOCOLS } from "../../../formats/protocols.js";
import type { Behaviour } from "./behaviour.js";
import { withoutPayload } from "./withhold.js";

/**
 * A coordinator and a primary get slots ordered that were never disseminated. The coordinator lets
 * correct replicas see a header at most. The primary orders it, even on probation, and now and then
 * a slot that nobody has proposed. One replica may play both parts.
 */
export const collude: Behaviour = {
  name: "collude",
  fits: (protocol) => PROTOCOLS[protocol].ordering === "dqbft",
  create({ id, replicas, random, accomplices, handles, acted }) {
    const inventChance = random.pick([0, 0.1]);
    return {
      outgoing(to, message) {
        const own = message.body?.$case === "instance" && message.body.value.instance === id;
        const passed = own && !accomplices.includes(to) ? withoutPayload(message) : message;
        if (passed !== message) acted();
        return passed;
      },
      proposing(instance, payload) {
        const order = instance === replicas ? decode(Order, payload) : undefined;
        if (!order) return payload;
        for (const handle of handles().slice(0, replicas)) {
          const { certified, announced, view } = handle.instance;
          const eager = view > 0 && (announced.position > certified || random.chance(0.3));
          if (!eager && !random.chance(inventChance)) continue;
          acted();
          order.instances.push(handle.id);
          order.positions.push(certified + 1);
        }
        return encode(Order, order);
      },
    };
  },
};
