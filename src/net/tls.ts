/**
 * TLS 1.3 in which identity is an Ed25519 key. A certificate is only the envelope that TLS wants
 * around the key: nobody reads its names, dates or issuer.
 */
import { constants, createPrivateKey, createPublicKey, sign, X509Certificate } from "node:crypto";
import type { SecureContextOptions, TLSSocket } from "node:tls";
import { unpooled } from "../formats/bytes.js";

const SEED_BYTES = 32;
const Tag = { integer: 2, bits: 3, octets: 4, oid: 6, text: 12, time: 24, list: 48, set: 49 };

// An X.509 library takes longer to load than a whole `destiny get` takes to run.
function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const size = parts.reduce((sum, part) => sum + part.length, 0);
  const length = size < 128 ? [size] : size < 256 ? [0x81, size] : [0x82, size >> 8, size & 255];
  // A part may be the secret key, which `Buffer.concat` would put in the shared pool.
  return unpooled(Uint8Array.of(tag, ...length, ...parts.flatMap((part) => [...part])));
}

const ED25519 = der(Tag.list, der(Tag.oid, Buffer.of(0x2b, 0x65, 0x70)));
const COMMON_NAME = der(Tag.oid, Buffer.of(0x55, 0x04, 0x03));
const NAME = der(
  Tag.list,
  der(Tag.set, der(Tag.list, COMMON_NAME, der(Tag.text, Buffer.from("destiny")))),
);
const FOR_EVER = ["20500101000000Z", "99991231235959Z"] as const;

function pem(label: string, bytes: Buffer): string {
  const lines = bytes.toString("base64").replace(/.{64}(?=.)/g, "$&\n");
  return `-----BEGIN ${label}-----\n${lines}\n-----END ${label}-----\n`;
}

/** The TLS settings of whoever holds the Ed25519 key with this 32-byte seed. */
export function tlsOptions(
  seed: Uint8Array,
  validity: readonly [from: string, to: string] = FOR_EVER,
): SecureContextOptions {
  if (seed.length !== SEED_BYTES) throw new RangeError(`An Ed25519 seed has ${SEED_BYTES} bytes`);
  const wrapped = der(Tag.octets, der(Tag.octets, seed));
  const pkcs8 = der(Tag.list, der(Tag.integer, Buffer.of(0)), ED25519, wrapped);
  const key = createPrivateKey({ key: pkcs8, format: "der", type: "pkcs8" });
  const body = der(
    Tag.list,
    der(Tag.integer, Buffer.of(1)),
    ED25519,
    NAME,
    der(Tag.list, ...validity.map((time) => der(Tag.time, Buffer.from(time)))),
    NAME,
    createPublicKey(key).export({ format: "der", type: "spki" }),
  );
  const signature = der(Tag.bits, Buffer.of(0), sign(null, body, key));
  return {
    key: pem("PRIVATE KEY", pkcs8),
    cert: pem("CERTIFICATE", der(Tag.list, body, ED25519, signature)),
    // Without this, Node loads its public authorities, which is slow and of no use here.
    ca: [],
    minVersion: "TLSv1.3",
    sigalgs: "ed25519",
    ciphers: "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256",
    secureOptions: constants.SSL_OP_NO_TICKET,
  };
}

/**
 * The key that the other end proved it holds. Node calls `checkServerIdentity` neither for untrusted
 * certificates nor on resumption, so both ends compare this themselves before any message passes.
 */
export function provenKey(socket: TLSSocket): Uint8Array | undefined {
  if (socket.isSessionReused()) return undefined;
  try {
    // Not getPeerX509Certificate: it takes the chain out of the connection and never frees what
    // follows the first certificate, so each handshake could cost memory of the sender's choosing.
    const key = new X509Certificate(socket.getPeerCertificate().raw).publicKey;
    if (key.asymmetricKeyType !== "ed25519") return undefined;
    return Buffer.from(key.export({ format: "jwk" }).x ?? "", "base64url");
  } catch {
    return undefined;
  }
}
