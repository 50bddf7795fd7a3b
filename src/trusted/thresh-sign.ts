/**
 * ThreshSign: monotonic counters that sign. Two of its five functions need secrets and are here:
 * `share` makes an independent share, and `continue` a continuing certificate. The other three need
 * public keys only, and are in verify.ts.
 */
import { REPEATS_MIN } from "../formats/limits.js";
import type { Domain } from "../formats/signed-bytes.js";
import {
  attestationBytes,
  type AttestedShare,
  type Claim,
  compareValues,
  continuingBytes,
  type ContinuingCertificate,
  Counter,
  type Refusal,
  shareBytes,
  type Signer,
} from "./contract.js";
import { type CounterRecord, Counters, type CounterStore } from "./counters.js";

const DIGEST_BYTES_MAX = 32;
const NO_SHARE = new Uint8Array(0);

export interface SignerKeys {
  /** With the component's own Ed25519 key. */
  sign(message: Uint8Array): Uint8Array;
  verify(message: Uint8Array, signature: Uint8Array): boolean;
  /** With its share of the vote key, if the protocol has one. */
  readonly signShare: ((message: Uint8Array) => Uint8Array) | undefined;
}

export interface ThreshSignOptions {
  /** The id of its replica. */
  readonly issuer: number;
  readonly domain: Domain;
  /** Instances are numbered from 0 to one below this. */
  readonly instances: number;
  /** A restarted replica asks again for all that it had in flight. */
  readonly pipelineDepth?: number;
  readonly keys: SignerKeys;
  readonly store: CounterStore;
  /** Starts a save, now or soon. Calls made before it does so share that save. */
  readonly defer: (run: () => void) => void;
}

/** Whether `claim` names a counter that exists, and a value and digest that it can hold. */
export function isClaim({ instance, counter, value, digest }: Claim, instances: number): boolean {
  return (
    [instance, value.view, value.step].every((n) => Number.isSafeInteger(n) && n >= 0) &&
    instance < instances &&
    (counter === Counter.vote || counter === Counter.start) &&
    digest.length <= DIGEST_BYTES_MAX
  );
}

function sameClaim(a: Claim, b: Claim): boolean {
  return compareValues(a.value, b.value) === 0 && Buffer.compare(a.digest, b.digest) === 0;
}

/** Signs, and gives the step that hands the result over. */
type Call = () => () => void;

export class ThreshSign implements Signer {
  readonly #options: ThreshSignOptions;
  readonly #counters: Counters;
  #unsaved: CounterRecord[] = [];
  #waiting: Call[] = [];
  #saving = false;

  constructor(options: ThreshSignOptions) {
    this.#options = options;
    this.#counters = new Counters(Math.max(REPEATS_MIN, options.pipelineDepth ?? 0));
    // Starting again from zero would let it sign every value a second time.
    const records = options.store.load() ?? [{ kind: "lock" } as const];
    for (const record of records) this.#counters.apply(record);
  }

  get locked(): boolean {
    return this.#counters.locked;
  }

  share(asked: Claim, withShare: boolean, done: (result: AttestedShare | Refusal) => void): void {
    const { issuer, domain, keys } = this.#options;
    const claim = this.#own(asked);
    const signShare = withShare ? keys.signShare : () => NO_SHARE;
    if (signShare === undefined) throw new RangeError("This signer holds no share of a vote key");
    if (this.locked) return this.#answer(() => "locked", done);
    const { value, shares } = this.#counters.get(claim);
    if (compareValues(claim.value, value) > 0) {
      this.#record({ kind: "share", claim });
    } else if (!shares.some((signed) => sameClaim(signed, claim))) {
      return this.#answer(() => "stale", done);
    }
    this.#answer(() => {
      const share = signShare(shareBytes(domain, claim));
      return { share, attestation: keys.sign(attestationBytes(domain, issuer, claim, share)) };
    }, done);
  }

  continue(asked: Claim, done: (result: ContinuingCertificate | Refusal) => void): void {
    const { issuer, domain, keys } = this.#options;
    const claim = this.#own(asked);
    if (this.locked) return this.#answer(() => "locked", done);
    const { value, lastShare } = this.#counters.get(claim);
    const order = compareValues(claim.value, value);
    if (order < 0) return this.#answer(() => "stale", done);
    if (order > 0) this.#record({ kind: "continue", claim });
    const state = { old: { ...value }, lastShare: { ...lastShare } };
    this.#answer(
      () => ({ signature: keys.sign(continuingBytes(domain, issuer, claim, state)), ...state }),
      done,
    );
  }

  observe(claim: Claim, output: AttestedShare, done: (locked: boolean) => void): void {
    const { issuer, domain, instances, keys } = this.#options;
    if (
      !this.locked &&
      isClaim(claim, instances) &&
      this.#hasForgotten(claim) &&
      keys.verify(attestationBytes(domain, issuer, claim, output.share), output.attestation)
    ) {
      this.#record({ kind: "lock" });
    }
    const { locked } = this;
    this.#answer(() => locked, done);
  }

  /** Whether a share on `claim` would be remembered here, and is not. */
  #hasForgotten(claim: Claim): boolean {
    const { shares } = this.#counters.get(claim);
    const oldest = shares.length >= REPEATS_MIN ? shares[0] : undefined;
    if (oldest && compareValues(claim.value, oldest.value) < 0) return false;
    return !shares.some((signed) => sameClaim(signed, claim));
  }

  /** A copy, so that the caller cannot change a claim between its check and its signature. */
  #own({ instance, counter, value: { view, step }, digest }: Claim): Claim {
    const claim = { instance, counter, value: { view, step }, digest: new Uint8Array(digest) };
    if (isClaim(claim, this.#options.instances)) return claim;
    throw new RangeError(
      `No counter can hold this: instance ${instance}, counter ${counter}, ` +
        `value [${view}|${step}], a digest of ${digest.length} bytes`,
    );
  }

  #record(record: CounterRecord): void {
    this.#counters.apply(record);
    this.#unsaved.push(record);
  }

  #answer<const Result>(sign: () => Result, done: (result: NoInfer<Result>) => void): void {
    this.#waiting.push(() => {
      const result = sign();
      return () => done(result);
    });
    if (this.#saving) return;
    this.#saving = true;
    this.#options.defer(() => this.#save());
  }

  #save(): void {
    const [records, calls] = [this.#unsaved, this.#waiting];
    this.#unsaved = [];
    this.#waiting = [];
    this.#options.store.save(
      records,
      () => this.#counters.compacted(),
      () => {
        for (const answer of answers) answer();
        if (this.#waiting.length > 0) this.#options.defer(() => this.#save());
        else this.#saving = false;
      },
    );
    // Signing may overlap the sync. Nothing signed leaves until the store calls back.
    const answers = calls.map((call) => call());
  }
}
