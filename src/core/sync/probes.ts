/**
 * A probe is a query for a chunk that does not exist. Every release answers one, on the connection
 * that carries its payloads, so the echo times that path and comes after all that was sent on it.
 */
import { asBuffer, equalBytes, HASH_BYTES } from "../../formats/bytes.js";
import { signedBytes } from "../../formats/signed-bytes.js";
import type { Env } from "../env.js";

/** A ping is echoed at once. A flush waits its turn, behind the answers to earlier queries. */
export type ProbeKind = "ping" | "flush";

export interface Probe {
  readonly kind: ProbeKind;
  readonly sentMs: number;
  /** Its place among the probes and queries that this replica has sent. */
  readonly serial: number;
}

/** No real chunk's hash will begin with either. */
const TAGS = { ping: Buffer.from("\0\0\0ping\0"), flush: Buffer.from("\0\0flush\0") };
const [SENT_AT, SERIAL_AT, SEAL_AT] = [8, 16, 22];

export function probeKindOf(hash: Uint8Array): ProbeKind | undefined {
  if (hash.length !== HASH_BYTES) return undefined;
  const tag = hash.subarray(0, SENT_AT);
  return (["ping", "flush"] as const).find((kind) => equalBytes(tag, TAGS[kind]));
}

/** A probe carries its own record under a seal, so that no peer can echo one before it has it. */
export class ProbeSeal {
  private readonly secret: Uint8Array;

  constructor(private readonly env: Env<"clock" | "crypto">) {
    // The core has no randomness, but nobody else can make a signature that is never sent.
    const nowUs = Math.floor(1000 * Math.abs(env.clock.nowMs()));
    this.secret = env.crypto.sign(signedBytes(env.domain, "probe-secret", nowUs));
  }

  write({ kind, sentMs, serial }: Probe): Uint8Array {
    const hash = Buffer.alloc(HASH_BYTES);
    hash.set(TAGS[kind]);
    hash.writeDoubleBE(sentMs, SENT_AT);
    hash.writeUIntBE(serial, SERIAL_AT, SEAL_AT - SERIAL_AT);
    hash.set(this.seal(hash), SEAL_AT);
    return hash;
  }

  read(echo: Uint8Array): Probe | undefined {
    const kind = probeKindOf(echo);
    if (!kind || !equalBytes(echo.subarray(SEAL_AT), this.seal(echo))) return undefined;
    const hash = asBuffer(echo);
    const serial = hash.readUIntBE(SERIAL_AT, SEAL_AT - SERIAL_AT);
    return { kind, sentMs: hash.readDoubleBE(SENT_AT), serial };
  }

  private seal(hash: Uint8Array): Uint8Array {
    const sealed = Buffer.concat([this.secret, hash.subarray(0, SEAL_AT)]);
    return this.env.crypto.hash(sealed).subarray(0, HASH_BYTES - SEAL_AT);
  }
}
