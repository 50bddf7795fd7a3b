/**
 * A cheap stand-in for SHA-256, Ed25519 and threshold BLS, with their sizes and their thresholds.
 *
 * A signature is a 64-bit fingerprint of the message, then a tag that mixes the fingerprint with a
 * secret, then zeros. This is no cryptography. It is unforgeable in the simulator only because
 * adversaries are handed closures over their own keys, and never the `StandInKeys`.
 */
import type { Crypto, Share } from "../../crypto/contract.js";
import { HASH_BYTES } from "../../formats/bytes.js";
import type { GroupKey } from "../../formats/protocols.js";
import type { Hash } from "../../formats/signed-bytes.js";

export const SIGNATURE_BYTES = 64;
export const SHARE_BYTES = 96;
const KEY_BYTES = 32;
const TAG_END = 16;

const Kind = { replica: 1, signer: 2, client: 3, execution: 4, trusted: 5, fast: 6, slow: 7 };
/** The holder of a group's own secret, which no replica is. */
const GROUP = -1;

function mix(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}

function putWord(bytes: Uint8Array, at: number, word: number): void {
  for (let i = 0; i < 4; i++) bytes[at + i] = word >>> (8 * i);
}

/** Bytes past the end count as zero. */
function wordAt(bytes: Uint8Array, at: number): number {
  if (at + 4 > bytes.length) {
    let word = 0;
    for (let i = bytes.length - 1; i >= at; i--) word = (word << 8) | (bytes[i] as number);
    return word;
  }
  return (
    (bytes[at] as number) |
    ((bytes[at + 1] as number) << 8) |
    ((bytes[at + 2] as number) << 16) |
    ((bytes[at + 3] as number) << 24)
  );
}

// The two halves of the last fingerprint. Returning a pair would allocate on every check.
let low = 0;
let high = 0;

function fingerprint(message: Uint8Array): void {
  let a = message.length;
  let b = 0x6a09e667;
  for (let at = 0; at < message.length; at += 4) {
    a = mix(a ^ wordAt(message, at));
    b = (Math.imul((b << 13) | (b >>> 19), 5) + a) | 0;
  }
  low = a;
  high = mix(b);
}

/** 32 bytes from 96 bits of state. Adversaries never search for collisions, and chance finds none. */
const standInHash: Hash = (data) => {
  let a = data.length;
  let b = 0x6a09e667;
  let c = 0x3c6ef372;
  for (let at = 0; at < data.length; at += 4) {
    a = mix(a ^ wordAt(data, at));
    b = (Math.imul((b << 13) | (b >>> 19), 5) + a) | 0;
    c = mix(c + b);
    a ^= c;
  }
  const out = Buffer.allocUnsafe(HASH_BYTES);
  for (let at = 0; at < HASH_BYTES; at += 4) {
    a = mix(a + c);
    b = mix(b ^ a);
    putWord(out, at, (c = mix(c + b + at)));
  }
  return out;
};

/** What ThreshSign holds, and nobody else. */
export interface StandInSignerKeys {
  sign(message: Uint8Array): Uint8Array;
  signShare(message: Uint8Array): Uint8Array;
}

export interface StandInClientKey {
  readonly publicKey: Uint8Array;
  sign(message: Uint8Array): Uint8Array;
}

/** Every key of one simulated cluster. */
export class StandInKeys {
  readonly hash = standInHash;
  readonly #master: number;
  readonly #thresholds: Partial<Record<GroupKey, number>>;

  constructor(thresholds: Partial<Record<GroupKey, number>>, seed = 0) {
    this.#thresholds = thresholds;
    this.#master = mix(seed ^ 0x3c6ef372);
  }

  /** One replica's own keys, and everyone's public keys. */
  cryptoOf(id: number): Crypto {
    return {
      hash: this.hash,
      sign: (message) => this.#sign(Kind.replica, id, message, SIGNATURE_BYTES),
      verifyReplica: (replica, message, signature) =>
        this.#verify(Kind.replica, replica, message, signature, SIGNATURE_BYTES),
      verifySigner: (replica, message, signature) =>
        this.#verify(Kind.signer, replica, message, signature, SIGNATURE_BYTES),
      verifyClient: (key, message, signature) =>
        key.length === KEY_BYTES &&
        this.#verify(Kind.client, clientNumber(key), message, signature, SIGNATURE_BYTES),
      signShare: (key, message) => {
        if ((key as GroupKey) === "trusted") throw new Error("Only ThreshSign holds the vote key");
        return this.#sign(Kind[key], id, message, SHARE_BYTES);
      },
      verifyShare: (key, replica, message, share) =>
        replica >= 0 && this.#verify(Kind[key], replica, message, share, SHARE_BYTES),
      combine: (key, shares) => this.#combine(key, shares),
      verifyGroup: (key, message, signature) => this.verifyGroup(key, message, signature),
    };
  }

  signerKeysOf(id: number): StandInSignerKeys {
    return {
      sign: (message) => this.#sign(Kind.signer, id, message, SIGNATURE_BYTES),
      signShare: (message) => this.#sign(Kind.trusted, id, message, SHARE_BYTES),
    };
  }

  clientKey(name: string): StandInClientKey {
    const publicKey = standInHash(Buffer.from(`client ${name}`));
    const holder = clientNumber(publicKey);
    return {
      publicKey,
      sign: (message) => this.#sign(Kind.client, holder, message, SIGNATURE_BYTES),
    };
  }

  verifyGroup(key: GroupKey, message: Uint8Array, signature: Uint8Array): boolean {
    return this.#verify(Kind[key], GROUP, message, signature, SHARE_BYTES);
  }

  /** Like interpolation, gives a worthless signature from too few, repeated or bad shares. */
  #combine(key: GroupKey, shares: readonly Share[]): Uint8Array | undefined {
    const first = shares[0]?.share;
    if (!first || shares.some(({ share }) => share.length !== SHARE_BYTES)) return undefined;
    low = wordAt(first, 0);
    high = wordAt(first, 4);
    const holders = new Set(shares.map(({ replica }) => replica));
    const sound =
      holders.size === shares.length &&
      holders.size >= (this.#thresholds[key] ?? Infinity) &&
      shares.every(
        ({ replica, share }) => replica >= 0 && this.#isTagged(Kind[key], replica, share),
      );
    return this.#tagged(sound ? Kind[key] : 0, GROUP, SHARE_BYTES);
  }

  #sign(kind: number, holder: number, message: Uint8Array, length: number): Uint8Array {
    fingerprint(message);
    return this.#tagged(kind, holder, length);
  }

  #verify(
    kind: number,
    holder: number,
    message: Uint8Array,
    signature: Uint8Array,
    length: number,
  ): boolean {
    if (signature.length !== length) return false;
    fingerprint(message);
    return this.#isTagged(kind, holder, signature);
  }

  #secret(kind: number, holder: number): number {
    return mix(mix(this.#master + kind) ^ holder);
  }

  #tagged(kind: number, holder: number, length: number): Uint8Array {
    const secret = this.#secret(kind, holder);
    const out = Buffer.allocUnsafe(length);
    putWord(out, 0, low);
    putWord(out, 4, high);
    putWord(out, 8, mix(low ^ secret));
    putWord(out, 12, mix(high + mix(secret)));
    for (let at = TAG_END; at < length; at++) out[at] = 0;
    return out;
  }

  #isTagged(kind: number, holder: number, signature: Uint8Array): boolean {
    const secret = this.#secret(kind, holder);
    let difference =
      (wordAt(signature, 0) ^ low) |
      (wordAt(signature, 4) ^ high) |
      (wordAt(signature, 8) ^ mix(low ^ secret)) |
      (wordAt(signature, 12) ^ mix(high + mix(secret)));
    for (let at = TAG_END; at < signature.length; at++) difference |= signature[at] as number;
    return difference === 0;
  }
}

function clientNumber(key: Uint8Array): number {
  fingerprint(key);
  return low;
}
