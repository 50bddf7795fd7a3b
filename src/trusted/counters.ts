/** ThreshSign's whole state, and the records that it is rebuilt from. */
import { type Claim, compareValues, type Counter, type CounterValue } from "./contract.js";

/** Records are never modified once made. */
export type CounterRecord =
  { readonly kind: "share" | "continue"; readonly claim: Claim } | { readonly kind: "lock" };

export interface CounterStore {
  /** What is durable, oldest first: nothing for a new signer, undefined if the state is lost. */
  load(): Iterable<CounterRecord> | undefined;
  /**
   * Appends `records`, which may be empty, and calls back later, once they are durable. A crash may
   * keep any prefix of them. Saves never overlap. During the call, the store may instead replace
   * all that it holds by `compacted()`, which includes them. A store that fails never calls back.
   */
  save(records: readonly CounterRecord[], compacted: () => CounterRecord[], done: () => void): void;
}

export interface CounterState {
  readonly value: CounterValue;
  readonly lastShare: CounterValue;
  /** The last shares, oldest first. */
  readonly shares: readonly Claim[];
}

const ZERO: CounterValue = { view: 0, step: 0 };
const UNUSED: CounterState = { value: ZERO, lastShare: ZERO, shares: [] };
const NO_DIGEST = new Uint8Array(0);

function slotOf({ instance, counter }: Claim): number {
  return 2 * instance + counter;
}

export class Counters {
  locked = false;
  /** A counter takes no room until it first moves. */
  readonly #used = new Map<
    number,
    { value: CounterValue; lastShare: CounterValue; shares: Claim[] }
  >();

  /** It remembers this many shares of each counter. */
  constructor(private readonly repeats: number) {}

  get(claim: Claim): CounterState {
    return this.#used.get(slotOf(claim)) ?? UNUSED;
  }

  apply(record: CounterRecord): void {
    if (record.kind === "lock") {
      this.locked = true;
      return;
    }
    const { claim } = record;
    let state = this.#used.get(slotOf(claim));
    if (state === undefined) this.#used.set(slotOf(claim), (state = { ...UNUSED, shares: [] }));
    state.value = claim.value;
    if (record.kind === "continue") return;
    state.lastShare = claim.value;
    if (state.shares.push(claim) > this.repeats) state.shares.shift();
  }

  /** The fewest records that rebuild this state. */
  compacted(): CounterRecord[] {
    const records: CounterRecord[] = this.locked ? [{ kind: "lock" }] : [];
    for (const [slot, { value, lastShare, shares }] of this.#used) {
      for (const claim of shares) records.push({ kind: "share", claim });
      if (compareValues(value, lastShare) > 0) {
        const [instance, counter] = [slot >> 1, (slot & 1) as Counter];
        records.push({ kind: "continue", claim: { instance, counter, value, digest: NO_DIGEST } });
      }
    }
    return records;
  }
}
