/**
 * ThreshSign as its callers and verifiers see it: the calls an enclave would export, and the bytes
 * that they sign. It knows counters, and nothing of the protocol that uses them.
 */
import { type Domain, signedBytes } from "../formats/signed-bytes.js";

export const Counter = { vote: 0, start: 1 } as const;
export type Counter = (typeof Counter)[keyof typeof Counter];

/** `[view|step]`, ordered by view and then by step. */
export interface CounterValue {
  readonly view: number;
  readonly step: number;
}

export function compareValues(a: CounterValue, b: CounterValue): number {
  return a.view - b.view || a.step - b.step;
}

/** A digest bound to one value of one counter. */
export interface Claim {
  readonly instance: number;
  readonly counter: Counter;
  readonly value: CounterValue;
  readonly digest: Uint8Array;
}

export interface AttestedShare {
  /** A BLS share on `shareBytes`, or empty if none was asked for. */
  readonly share: Uint8Array;
  /** Ed25519 on `attestationBytes`, which is far cheaper to check than the share. */
  readonly attestation: Uint8Array;
}

export interface ContinuingCertificate {
  readonly old: CounterValue;
  readonly lastShare: CounterValue;
  readonly signature: Uint8Array;
}

/** `stale`: the counter is past that value. `locked`: its state is missing or was rolled back. */
export type Refusal = "stale" | "locked";

/**
 * Calls take effect and are answered in order, never from within the call, and only once the
 * counters are durable.
 */
export interface Signer {
  /** Needs a value above the counter's, or repeats one of the shares that it remembers. */
  share(claim: Claim, withShare: boolean, done: (result: AttestedShare | Refusal) => void): void;
  /** Needs a value at or above the counter's. */
  continue(claim: Claim, done: (result: ContinuingCertificate | Refusal) => void): void;
  /** Shows it one of its own outputs. If that is ahead of its counter, it locks for good. */
  observe(claim: Claim, output: AttestedShare, done: (locked: boolean) => void): void;
}

export function shareBytes(domain: Domain, claim: Claim): Uint8Array {
  const { instance, counter, value, digest } = claim;
  return signedBytes(domain, "share", instance, counter, value.view, value.step, digest);
}

export function attestationBytes(
  domain: Domain,
  issuer: number,
  claim: Claim,
  share: Uint8Array,
): Uint8Array {
  return signedBytes(domain, "attestation", issuer, shareBytes(domain, claim), share);
}

export function continuingBytes(
  domain: Domain,
  issuer: number,
  claim: Claim,
  { old, lastShare }: Omit<ContinuingCertificate, "signature">,
): Uint8Array {
  const { instance, counter, value, digest } = claim;
  const values = [old, value, lastShare].flatMap(({ view, step }) => [view, step]);
  return signedBytes(domain, "continuing", issuer, instance, counter, ...values, digest);
}
