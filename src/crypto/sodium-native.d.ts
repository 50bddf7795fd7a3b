/** The part of sodium-native that we use. It ships no types. */
declare module "sodium-native" {
  type Bytes = Uint8Array;
  const sodium: {
    crypto_sign_seed_keypair(publicKey: Bytes, secretKey: Bytes, seed: Bytes): void;
    crypto_sign_detached(signature: Bytes, message: Bytes, secretKey: Bytes): void;
    crypto_sign_verify_detached(signature: Bytes, message: Bytes, publicKey: Bytes): boolean;
    crypto_box_seed_keypair(publicKey: Bytes, secretKey: Bytes, seed: Bytes): void;
    crypto_box_seal(sealed: Bytes, message: Bytes, publicKey: Bytes): void;
    crypto_box_seal_open(message: Bytes, sealed: Bytes, publicKey: Bytes, secret: Bytes): boolean;
    readonly crypto_box_SEALBYTES: number;
  };
  export default sodium;
}
