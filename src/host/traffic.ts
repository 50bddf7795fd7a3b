import type { InstanceMessage, PeerMessage } from "../formats/generated/peer.js";
import { KIB } from "../formats/limits.js";
import { type Protocol, PROTOCOLS } from "../formats/protocols.js";
import type { Route, TrafficClass } from "../net/peer-link.js";

/** A proposal that is larger goes with the payloads, in any instance. */
const CONTROL_BYTES_MAX = 8 * KIB;

/** What followers say. It must not queue behind the requests that they forward. */
const FOLLOWERS_KINDS = new Set([
  ...["commitSig", "startSig", "acceptShares", "commitShare", "viewChange", "stalled"],
  ...["entriesQuery", "payloadsQuery"],
]);

interface Tagged {
  readonly $case: string;
  readonly value: unknown;
}

function isBulk(message: InstanceMessage, carriesBatches: boolean): boolean {
  let inner: Tagged = message.body ?? { $case: "", value: undefined };
  for (let next; (next = (inner.value as { body?: Tagged } | undefined)?.body)?.$case;)
    inner = next;
  const { payload } = (inner.value ?? {}) as { payload?: Uint8Array };
  if (inner.$case === "payloads" || (payload?.length ?? 0) > CONTROL_BYTES_MAX) return true;
  const pbftVote = message.body?.$case === "pbft" && /^(prepare|commit)$/.test(inner.$case);
  return carriesBatches && !pbftVote && !FOLLOWERS_KINDS.has(inner.$case);
}

/**
 * Which traffic class replica `id` sends a message on. What a leader says in the instance that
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
      return isBulk(body.value, carriesBatches) ? "bulk" : "control";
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

/** An instance's bulk is often small. One write then carries it with the turn's other messages. */
export function routeOf(protocol: Protocol, id: number, message: PeerMessage): Route {
  const trafficClass = trafficClassOf(protocol, id, message);
  return trafficClass === "bulk" && message.body?.$case === "instance" ? "light" : trafficClass;
}

/**
 * Broadcasts that only confirm what a replica in step works out for itself: among three replicas, a
 * Hybster commit. A write and a wake-up of their own would delay real work.
 */
export function isUnhurried(replicas: number, { body }: PeerMessage): boolean {
  if (body?.$case !== "instance" || body.value.body?.$case !== "hybster") return false;
  const inner = body.value.body.value.body;
  return replicas <= 3 && inner?.$case === "certificate" && !inner.value.start;
}
