import type { Behaviour } from "./behaviour.js";

const PERIODS = 8;

/**
 * Two sound hosts under one identity, on one ThreshSign if the protocol has it. Each peer hears one
 * of them, or both, and the split changes now and then. Without a signer this is true equivocation.
 */
export const twins: Behaviour = {
  name: "twins",
  hosts: 2,
  create({ pact, replicas, twin, nowMs, acted }) {
    const periodMs = pact.pick([700, 2500, 60_000]);
    const BOTH = 2;
    const splits = Array.from({ length: PERIODS }, () =>
      Array.from({ length: replicas }, () => pact.pick([0, 0, 1, 1, BOTH])),
    );
    const sees = (peer: number): boolean =>
      splits[Math.floor(nowMs() / periodMs) % PERIODS]?.[peer] !== 1 - twin;
    if (twin === 1) acted();
    return {
      outgoing: (to, message) => (sees(to) ? message : undefined),
      // A core votes only once it has heard a quorum's heartbeats.
      incoming: (from, message) =>
        sees(from) || message.body?.$case === "status" ? message : undefined,
    };
  },
};
