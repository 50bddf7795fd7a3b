import { decode, encode } from "../../../formats/codec.js";
import type { Signed } from "../../../formats/generated/client.js";
import { Batch, Order } from "../../../formats/generated/entry.js";
import { PROTOCOLS } from "../../../formats/protocols.js";
import type { Behaviour } from "./behaviour.js";
import { mutate, wrongBytes } from "./mutate.js";

const REQUESTS_KEPT_MAX = 50;

/**
 * Properly signs and proposes payloads that no correct leader would: noise, damaged or forged
 * requests, requests that ran long ago, and orders with wrong references.
 */
export const garbagePayloads: Behaviour = {
  name: "garbage-payloads",
  create({ protocol, replicas, random, acted }) {
    const rate = random.pick([0.2, 0.7]);
    const seen: Signed[] = [];
    const orders = (instance: number): boolean =>
      PROTOCOLS[protocol].ordering === "dqbft" && instance === replicas;
    return {
      proposing(instance, payload) {
        const batch = orders(instance) ? undefined : decode(Batch, payload);
        if (seen.length < REQUESTS_KEPT_MAX) seen.push(...(batch?.requests ?? []));
        if (!random.chance(rate)) return payload;
        acted();
        if (random.chance(0.25)) return wrongBytes(random, payload);
        const order = orders(instance) ? decode(Order, payload) : undefined;
        if (order) return encode(Order, mutate(random, order));
        if (!batch || seen.length === 0) return random.bytes(random.int(1, 60));
        if (random.chance(0.4)) return encode(Batch, mutate(random, batch));
        const requests = random.shuffled([...batch.requests, random.pick(seen), random.pick(seen)]);
        return encode(Batch, { requests });
      },
    };
  },
};
