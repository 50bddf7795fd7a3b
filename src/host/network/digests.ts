/** Which field of a message the core is about to hash. */
import { sha256 } from "../../crypto/sha256.js";
import type { ClientMessage } from "../../formats/generated/client.js";
import type { InstanceMessage, PeerMessage } from "../../formats/generated/peer.js";
import type { RangeDigest } from "../../net/inlet.js";

/** A shorter payload is an order of references, and hashes in less time than it takes to look up. */
const PAYLOAD_BYTES_MIN = 256;

export function hashedOfClient({ body }: ClientMessage): Uint8Array | undefined {
  return body?.$case === "submit" ? body.value.request?.body : undefined;
}

export function hashedOfPeer({ body }: PeerMessage): Uint8Array | undefined {
  if (body?.$case === "forwardedRequest") return body.value.body;
  const payload = body?.$case === "instance" ? proposedIn(body.value) : undefined;
  return payload && payload.length >= PAYLOAD_BYTES_MIN ? payload : undefined;
}

function proposedIn({ body }: InstanceMessage): Uint8Array | undefined {
  if (body?.$case === "hybster") {
    const inner = body.value.body;
    return inner?.$case === "prepare" ? inner.value.payload : undefined;
  }
  if (body?.$case !== "pbft" && body?.$case !== "sbft") return undefined;
  const shared = body.value.body?.$case === "shared" ? body.value.body.value.body : undefined;
  return shared?.$case === "prePrepare" ? shared.value.payload : undefined;
}

/** `field` is a view of `frame`, unless it is empty. */
export function digestOf(
  frame: Uint8Array,
  field: Uint8Array | undefined,
): RangeDigest | undefined {
  if (!field?.length) return undefined;
  const start = field.byteOffset - frame.byteOffset;
  return { start, length: field.length, digest: sha256(field) };
}
