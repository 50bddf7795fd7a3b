import type { Behaviour } from "./behaviour.js";

/** Serves only part of the cluster, so that it commits with some and leaves the rest in the dark. */
export const partialService: Behaviour = {
  name: "partial-service",
  create({ pact, victims, faults, acted }) {
    const shunned = pact.shuffled(victims).slice(0, pact.int(1, Math.max(1, faults)));
    // Heartbeats make it look alive, so that it is still chosen as a leader and a source.
    const heartbeats = pact.chance(0.7);
    return {
      outgoing(to, message) {
        if (!shunned.includes(to) || (heartbeats && message.body?.$case === "status"))
          return message;
        return void acted();
      },
    };
  },
};
