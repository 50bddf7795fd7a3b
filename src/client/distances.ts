/**
 * How far each replica is, by the round trips that were measured to it, and which are equally near.
 * Noise and liars can only lengthen a round trip, so a replica is as far as its shortest.
 */

const SAMPLES_MAX = 12;
/** So many show how noisy they are. */
const SAMPLES_SURE = 3;
/** A replica this much further than the nearest is as good. Guesses, which cover one data centre. */
const TOLERANCE = 1.1;
const SLACK_MS = 3;
/** The least of n exponential delays exceeds this many times their mean over n once in 150 times. */
const NOISE_MEANS = 5;

export class Distances {
  /** The latest round trips of each replica that has ever answered. */
  private readonly samples = new Map<number, number[]>();
  private readonly leastMs = new Map<number, number>();
  private readonly down = new Set<number>();
  /** These two are worked out when needed, since thousands of clients may ask. */
  private noiseMs: number | undefined;
  private nearestOfAll: readonly number[] | undefined;

  /** Infinity if it has never answered. */
  ms(replica: number): number {
    return this.leastMs.get(replica) ?? Infinity;
  }

  /** Whether it failed its last probe. */
  isDown(replica: number): boolean {
    return this.down.has(replica);
  }

  /** Whether it was measured often enough to tell distance from noise. */
  isSure(replica: number): boolean {
    return (this.samples.get(replica)?.length ?? 0) >= SAMPLES_SURE;
  }

  record(replica: number, roundTripMs: number | undefined): void {
    if (roundTripMs === undefined) return void this.down.add(replica);
    const samples = [...(this.samples.get(replica) ?? []).slice(1 - SAMPLES_MAX), roundTripMs];
    this.down.delete(replica);
    this.samples.set(replica, samples);
    this.leastMs.set(replica, Math.min(...samples));
    this.noiseMs = this.nearestOfAll = undefined;
  }

  /** Of the measured replicas that are `eligible`, the nearest and all that may be as near. */
  nearest(eligible?: (replica: number) => boolean): readonly number[] {
    if (!eligible) return (this.nearestOfAll ??= this.nearest(() => true));
    const known = [...this.samples].filter(([replica]) => eligible(replica));
    const bestMs = Math.min(...known.map(([replica]) => this.ms(replica)));
    const doubtMs = NOISE_MEANS * (this.noiseMs ??= this.typicalNoiseMs());
    return known
      .filter(([id, { length }]) => isAsNear(this.ms(id) - doubtMs / length, bestMs))
      .map(([replica]) => replica);
  }

  /** What noise adds to a round trip on average, at the median replica, since a liar sets its own. */
  private typicalNoiseMs(): number {
    const means = [...this.samples.values()].filter(({ length }) => length > 1).map(noiseIn);
    return means.sort((a, b) => a - b)[(means.length - 1) >> 1] ?? 0;
  }
}

export function isAsNear(ms: number, otherMs: number): boolean {
  return ms <= TOLERANCE * otherMs + SLACK_MS;
}

/** The mean of exponential delays, judged by the shortest few, so that a busy spell does not count. */
function noiseIn(samples: readonly number[]): number {
  const sorted = samples.toSorted((a, b) => a - b);
  const last = Math.min(sorted.length, SAMPLES_SURE) - 1;
  const [leastMs, capMs] = [sorted[0] ?? 0, sorted[last] ?? 0];
  return sorted.reduce((sum, ms) => sum + Math.min(ms, capMs) - leastMs, 0) / last;
}

/** A replica's place in an order that `seed` shuffles. */
export function rankOf(seed: number, replica: number): number {
  let word = Math.imul(seed + 1, 0x9e3779b1) ^ Math.imul(replica + 1, 0x27d4eb2f);
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return (word ^ (word >>> 16)) >>> 0;
}
