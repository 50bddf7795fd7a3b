/** What Hybster asks ThreshSign to sign, and the tips that headers stand for. */
import { HASH_BYTES } from "../../../formats/bytes.js";
import { entryHash } from "../../../formats/entry-hash.js";
import type { Header } from "../../../formats/generated/hybster.js";
import { type Hash, packFields } from "../../../formats/signed-bytes.js";
import { type Claim, Counter } from "../../../trusted/contract.js";
import { fence, rank, startValue, type Tip, type TipProof } from "./safety.js";

/** The rules of safety.ts. An instance is handed them, so that a test can hand it weaker ones. */
export type HybsterSafety = typeof import("./safety.js");

export function headerTip(hash: Hash, { view, position, previous, digest }: Header): Tip {
  return { view, position, hash: entryHash(hash, previous, position, digest) };
}

export function tipOf(hash: Hash, { certificate, headers }: TipProof): Tip {
  const last = headers.at(-1);
  return last ? headerTip(hash, last) : certificate;
}

export function voteClaim(instance: number, tip: Tip): Claim {
  return { instance, counter: Counter.vote, value: rank(tip), digest: tip.hash };
}

export function startClaim(hash: Hash, instance: number, tip: Tip, value = startValue(tip)): Claim {
  const digest = hash(packFields("start", [tip.position, tip.hash]));
  return { instance, counter: Counter.start, value, digest };
}

const NO_MESSAGE = new Uint8Array(HASH_BYTES);

/** A promise says nothing but where the counter stood, so it can be asked for again. */
export function promiseClaim(instance: number, view: number): Claim {
  return { instance, counter: Counter.vote, value: fence(view), digest: NO_MESSAGE };
}
