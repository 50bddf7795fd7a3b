import type { PeerMessage } from "../formats/generated/peer.js";
import { type Protocol, PROTOCOLS } from "../formats/protocols.js";
import type { TrafficClass } from "../net/peer-link.js";

/**
 * Which traffic class replica `id` sends a message on. All that it says in the instance that
 * carries its batches goes with the payloads, so that a commit does not overtake the proposal that
 * it is for.
 */
export function trafficClassOf(
  protocol: Protocol,
  id: number,
  { body }: PeerMessage,
): TrafficClass {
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

/**
 * Broadcasts that only confirm what a replica in step works out for itself: a block's proof and,
 * among three replicas, a Hybster commit. A write and a wake-up of their own would delay real work.
 */
export function isUnhurried(replicas: number, { body }: PeerMessage): boolean {
  if (body?.$case === "execProof") return true;
  if (body?.$case !== "instance" || body.value.body?.$case !== "hybster") return false;
  const inner = body.value.body.value.body;
  return replicas <= 3 && inner?.$case === "certificate" && !inner.value.start;
}
