import { type Protocol, PROTOCOLS } from "../core/protocols.js";
import type { Lane } from "../transport/peer-link.js";
import type { PeerMessage } from "../wire/generated/peer.js";

/**
 * Which lane replica `id` sends a message on. All that it says in the instance that carries its
 * batches goes with the payloads, so that a commit does not overtake the proposal that it is for.
 */
export function laneOf(protocol: Protocol, id: number, { body }: PeerMessage): Lane {
  switch (body?.$case) {
    case "instance": {
      const carriesBatches =
        PROTOCOLS[protocol].ordering === "single-primary" || body.value.instance === id;
      return carriesBatches || body.value.body?.$case === "payloads" ? "bulk" : "control";
    }
    case "forwardedRequest":
    case "forwardedAssign":
    case "snapshot":
      return "bulk";
    default:
      return "control";
  }
}
