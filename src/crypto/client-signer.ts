/**
 * A client's Ed25519 key, through Node. A signature is the same in every library,
 * so it need not load libsodium, whose binary a bundler cannot find. That costs a request 16 µs.
 */
import { createPrivateKey, createPublicKey, sign } from "node:crypto";
import type { Ed25519Key } from "./ed25519.js";

const KEY_BYTES = 32;
/** What RFC 8410 puts before a seed. */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");

export function clientSigner(seed: Uint8Array): Ed25519Key {
  if (seed.length !== KEY_BYTES) throw new RangeError(`An Ed25519 seed has ${KEY_BYTES} bytes`);
  // Not from Node's shared pool, where other buffers could reach the secret.
  const pkcs8 = Buffer.alloc(PKCS8_PREFIX.length + KEY_BYTES, PKCS8_PREFIX);
  pkcs8.set(seed, PKCS8_PREFIX.length);
  const key = createPrivateKey({ key: pkcs8, format: "der", type: "pkcs8" });
  const spki = createPublicKey(key).export({ format: "der", type: "spki" });
  return { publicKey: spki.subarray(-KEY_BYTES), sign: (message) => sign(null, message, key) };
}
