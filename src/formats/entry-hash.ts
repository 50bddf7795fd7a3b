/** The hashes that chain an instance's entries together. */
import { type Domain, type Hash, packFields, signedBytes } from "./signed-bytes.js";

/** A position, and the hash that fixes every entry up to it. */
export interface Point {
  readonly position: number;
  readonly hash: Uint8Array;
}

/** h(o), from h(o − 1) and the digest of the payload. It does not depend on the view. */
export function entryHash(
  hash: Hash,
  previous: Uint8Array,
  position: number,
  digest: Uint8Array,
): Uint8Array {
  return hash(packFields("link", [previous, position, digest]));
}

/** h(0). */
export function genesisHash(
  { crypto, domain }: { readonly crypto: { readonly hash: Hash }; readonly domain: Domain },
  instance: number,
): Uint8Array {
  return crypto.hash(signedBytes(domain, "genesis", instance));
}
