import type { InstanceMessage, PeerMessage } from "../formats/generated/peer.js";
import { KIB } from "../formats/limits.js";
import { type Protocol, PROTOCOLS } from "../formats/protocols.js";
import type { TrafficClass } from "../net/peer-link.js";

/** A proposal that is larger goes with the payloads, in any instance. */
const CONTROL_BYTES_MAX = 8 * KIB;

function proposedBytes({ body }: InstanceMessage): number {
  if (body?.$case === "hybster") {
    return body.value.body?.$case === "prepare" ? body.value.body.value.payload.length : 0;
  }
  const slotted = body?.$case === "pbft" || body?.$case === "sbft" ? body.value.body : undefined;
  const shared = slotted?.$case === "shared" ? slotted.value.body : undefined;
  return shared?.$case === "prePrepare" ? shared.value.payload.length : 0;
}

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
      return carriesBatches ||
        body.value.body?.$case === "payloads" ||
        proposedBytes(body.value) > CONTROL_BYTES_MAX
        ? "bulk"
        : "control";
    }
    case "status":
      return body.value.padding.length > 0 ? "bulk" : "control";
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
