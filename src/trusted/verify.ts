/** The three functions of ThreshSign that need public keys only, so that anyone can run them. */
import type { Domain } from "../formats/signed-bytes.js";
import { type Claim, continuingBytes, type ContinuingCertificate, shareBytes } from "./contract.js";

interface IssuedShare {
  readonly replica: number;
  readonly share: Uint8Array;
}

/** The part of the core's `Crypto` that these need. */
export interface Verifier {
  combine(key: "trusted", shares: readonly IssuedShare[]): Uint8Array | undefined;
  verifyGroup(key: "trusted", message: Uint8Array, signature: Uint8Array): boolean;
  verifySigner(issuer: number, message: Uint8Array, signature: Uint8Array): boolean;
}

/** Makes one signature of a quorum of shares on one claim. The result is not checked. */
export function aggregate(keys: Verifier, shares: readonly IssuedShare[]): Uint8Array | undefined {
  return keys.combine("trusted", shares);
}

export function verifySignature(
  keys: Verifier,
  domain: Domain,
  claim: Claim,
  signature: Uint8Array,
): boolean {
  return keys.verifyGroup("trusted", shareBytes(domain, claim), signature);
}

export function verifyCertificate(
  keys: Verifier,
  domain: Domain,
  issuer: number,
  claim: Claim,
  certificate: ContinuingCertificate,
): boolean {
  const message = continuingBytes(domain, issuer, claim, certificate);
  return keys.verifySigner(issuer, message, certificate.signature);
}
