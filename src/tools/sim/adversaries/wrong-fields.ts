import type { Behaviour } from "./behaviour.js";
import { mutate } from "./mutate.js";

/** Sends replicas and clients well-formed messages with a wrong number, hash, list or part. */
export const wrongFields: Behaviour = {
  name: "wrong-fields",
  create({ random, acted, after, send }) {
    const rate = random.pick([0.02, 0.1, 0.4]);
    return {
      outgoing(to, message) {
        // Heartbeats would otherwise get most of the mutations.
        if (!random.chance(message.body?.$case === "status" ? rate / 4 : rate)) return message;
        acted();
        const wrong = mutate(random, message);
        // The sound message may follow, so that the protocol goes on to its later steps.
        if (random.chance(0.7)) after(random.pick([0, 60]), () => send(to, message));
        return random.chance(0.2) ? mutate(random, wrong) : wrong;
      },
      toClient: (message) => (random.chance(rate) ? mutate(random, message) : message),
    };
  },
};
