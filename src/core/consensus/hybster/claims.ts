/** How Hybster's positions map to ThreshSign's counters, and how certified tip is ranked. */
import { HASH_BYTES } from "../../../formats/bytes.js";
import { entryHash, type Point } from "../../../formats/entry-hash.js";
import type { Certificate, CertifiedTip, Header } from "../../../formats/generated/hybster.js";
import { type Hash, packFields } from "../../../formats/signed-bytes.js";
import {
  type Claim,
  compareValues,
  Counter,
  type CounterValue,
} from "../../../trusted/contract.js";
import type { Slot } from "../instance.js";

/** An entry of the chain as seen in one view. */
export type Tip = Slot & Point;

/** A certified tip whose certificate is present, and which has been verified. */
export interface VerifiedTip extends CertifiedTip {
  readonly certificate: Certificate;
}

/** pos(v, o). The fence of a view, step 0, lies below all of its positions. */
export function rank({ view, position }: Slot): CounterValue {
  return { view, step: position + 1 };
}

export function compareSlots(a: Slot, b: Slot): number {
  return a.view - b.view || a.position - b.position;
}

export function covers(tip: Slot, lastShare: CounterValue): boolean {
  return compareValues(lastShare, rank(tip)) <= 0;
}

export function headerTip(hash: Hash, { view, position, previous, digest }: Header): Tip {
  return { view, position, hash: entryHash(hash, previous, position, digest) };
}

export function tipOf(hash: Hash, { certificate, headers }: VerifiedTip): Tip {
  const last = headers.at(-1);
  return last ? headerTip(hash, last) : certificate;
}

export function voteClaim(instance: number, tip: Tip): Claim {
  return { instance, counter: Counter.vote, value: rank(tip), digest: tip.hash };
}

/** START takes one value per view, so each component backs at most one start of it. */
export function startClaim(hash: Hash, instance: number, tip: Tip): Claim {
  const digest = hash(packFields("start", [tip.position, tip.hash]));
  return { instance, counter: Counter.start, value: { view: tip.view, step: 0 }, digest };
}

const NO_MESSAGE = new Uint8Array(HASH_BYTES);

/** A promise says nothing but where the counter stood, so it can be asked for again. */
export function promiseClaim(instance: number, view: number): Claim {
  return { instance, counter: Counter.vote, value: { view, step: 0 }, digest: NO_MESSAGE };
}
