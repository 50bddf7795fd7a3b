/** libsodium's sealed boxes: anyone can seal to a public key, and only its owner can open. */
import sodium from "sodium-native";

const KEY_BYTES = 32;
export const SEAL_BYTES = sodium.crypto_box_SEALBYTES;

export interface SealingKey {
  readonly publicKey: Uint8Array;
  /** Undefined if it was sealed to another key, or changed. */
  open(sealed: Uint8Array): Uint8Array | undefined;
}

export function sealingKey(seed: Uint8Array): SealingKey {
  const [publicKey, secretKey] = [Buffer.alloc(KEY_BYTES), Buffer.alloc(KEY_BYTES)];
  sodium.crypto_box_seed_keypair(publicKey, secretKey, seed);
  return {
    publicKey,
    open(sealed) {
      if (sealed.length < SEAL_BYTES) return undefined;
      const message = Buffer.alloc(sealed.length - SEAL_BYTES);
      const opened = sodium.crypto_box_seal_open(message, sealed, publicKey, secretKey);
      return opened ? message : undefined;
    },
  };
}

/** Undefined if `publicKey` is of small order, and so would hide nothing. */
export function seal(message: Uint8Array, publicKey: Uint8Array): Uint8Array | undefined {
  const sealed = Buffer.alloc(message.length + SEAL_BYTES);
  try {
    sodium.crypto_box_seal(sealed, message, publicKey);
    return sealed;
  } catch {
    return undefined;
  }
}
