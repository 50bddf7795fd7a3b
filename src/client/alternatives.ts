/**
 * Notices a coordinator that is much slower than the others would be, though it always answers before
 * the client takes it for silent. Nothing here is proved, so all of it only steers.
 */
import type { Report } from "../formats/generated/client.js";
import { KIB } from "../formats/limits.js";

/** No latency below this is worth a move. */
const PROMPT_MS = 50;
/** A coordinator may take this many times what the others offer, and this much more. */
const TOLERANCE = 1.25;
const SLACK_MS = 10;
const SAMPLES_MIN = 3;
const SAMPLES_MAX = 9;
/** How long it must be slow. A cluster replaces a slow leader in about this time. */
const PATIENCE_MS = 2500;
/** One request that has waited this long is reason to ask the others. */
const WORRY_MS = 750;
const SURVEY_MS = 2000;
/** Surveys grow rarer while they lead to nothing, up to this. */
const SURVEY_GAP_MS_MAX = 32_000;
/** A survey allows for this many liars among those asked. Each costs two connections. */
const LIARS_MAX = 3;
/** How long a replica that was left is held to what was measured there. It doubles each time. */
const MEMORY_MS = 10_000;
const MEMORY_MS_MAX = 600_000;

interface Question {
  askedAtMs: number;
  /** The first answer may have waited for a handshake, so each replica is asked twice. */
  answers: number;
}

/** What a replica says that a call takes, with the round trip to it. */
interface Offer {
  readonly latencyMs: number;
  readonly byteMs: number;
}

interface Memory {
  readonly latencyMs: number;
  readonly forMs: number;
  readonly untilMs: number;
}

export interface Surveyor {
  ask(replica: number): void;
  /** The survey needs the replica no longer. */
  release(replica: number): void;
}

export class Alternatives {
  /** How long the latest requests took at the present replica. */
  private samples: number[] = [];
  private slowSinceMs: number | undefined;
  private readonly questions = new Map<number, Question>();
  private readonly offers = new Map<number, Offer>();
  /** The size of the client's own requests in flight, which any replica must carry. */
  bytes = 0;
  private readonly memories = new Map<number, Memory>();
  private surveyedAtMs = -Infinity;
  private surveyGapMs = SURVEY_MS;
  private turn = 0;
  private readonly liars: number;

  constructor(
    private readonly replicas: number,
    faults: number,
    private readonly surveyor: Surveyor,
  ) {
    this.liars = Math.min(faults, LIARS_MAX);
  }

  /** A latency that at least one correct replica offers, if enough have answered. */
  get offerMs(): number | undefined {
    return [...this.offers.values()].map((offer) => this.priceOf(offer)).sort((a, b) => a - b)[this.liars];
  }

  wasSlow(replica: number, nowMs: number): boolean {
    return nowMs < (this.memories.get(replica)?.untilMs ?? -Infinity);
  }

  /** Takes how long a request took, less what the client's own load explains. */
  answered(latencyMs: number): void {
    this.samples = [...this.samples.slice(1 - SAMPLES_MAX), latencyMs];
  }

  onMoved(): void {
    this.samples = [];
    this.slowSinceMs = undefined;
    this.surveyGapMs = SURVEY_MS;
  }

  onReport(from: number, { latencyUs, kibUs }: Report, nowMs: number): void {
    const question = this.questions.get(from);
    if (!question) return;
    const latencyMs = nowMs - question.askedAtMs + latencyUs / 1000;
    if (latencyUs > 0) this.offers.set(from, { latencyMs, byteMs: kibUs / 1000 / KIB });
    question.askedAtMs = nowMs;
    if (++question.answers < 2) return this.surveyor.ask(from);
    this.questions.delete(from);
    this.surveyor.release(from);
  }

  /** Gives the replica to move to, if it is time to leave `current`. */
  review(
    current: number,
    oldestMs: number,
    nowMs: number,
    usable: (id: number) => boolean,
  ): number | undefined {
    const { samples, offerMs } = this;
    const medianMs = samples.length < SAMPLES_MIN ? 0 : median(samples);
    const latencyMs = oldestMs < WORRY_MS ? medianMs : Math.max(medianMs, oldestMs);
    if (!exceeds(latencyMs, offerMs ?? 0)) return void (this.slowSinceMs = undefined);
    this.slowSinceMs ??= nowMs - (latencyMs === oldestMs ? oldestMs : 0);
    if (nowMs - this.surveyedAtMs >= this.surveyGapMs && nowMs - this.slowSinceMs >= WORRY_MS) {
      return void this.survey(current, nowMs);
    }
    if (offerMs === undefined || nowMs - this.slowSinceMs < PATIENCE_MS) return undefined;
    const best = this.best(current, nowMs, usable);
    if (!best || !exceeds(latencyMs, best.latencyMs)) return undefined;
    this.remember(current, latencyMs, nowMs);
    return best.replica;
  }

  /** The replica that promises most, where no promise counts for more than was measured. */
  best(
    current: number,
    nowMs: number,
    usable: (id: number) => boolean,
  ): { replica: number; latencyMs: number } | undefined {
    const known = [...this.offers]
      .filter(([replica]) => replica !== current && usable(replica))
      .map(([replica, offer]) => {
        const measured = this.wasSlow(replica, nowMs) ? this.memories.get(replica) : undefined;
        return { replica, latencyMs: Math.max(this.priceOf(offer), measured?.latencyMs ?? 0) };
      });
    return known.sort((a, b) => a.latencyMs - b.latencyMs)[0];
  }

  private remember(replica: number, latencyMs: number, nowMs: number): void {
    const last = this.memories.get(replica);
    const again = last !== undefined && nowMs < last.untilMs + MEMORY_MS_MAX;
    const forMs = again ? Math.min(2 * last.forMs, MEMORY_MS_MAX) : MEMORY_MS;
    this.memories.set(replica, { latencyMs, forMs, untilMs: nowMs + forMs });
  }

  private priceOf({ latencyMs, byteMs }: Offer): number {
    return latencyMs + this.bytes * byteMs;
  }

  private survey(current: number, nowMs: number): void {
    this.surveyedAtMs = nowMs;
    this.surveyGapMs = Math.min(2 * this.surveyGapMs, SURVEY_GAP_MS_MAX);
    for (const replica of this.questions.keys()) {
      this.offers.delete(replica);
      this.surveyor.release(replica);
    }
    this.questions.clear();
    const others = this.replicas - 1;
    for (let count = Math.min(others, 2 * this.liars + 1); count > 0; count--) {
      const replica = (current + 1 + (this.turn++ % others)) % this.replicas;
      this.questions.set(replica, { askedAtMs: nowMs, answers: 0 });
      this.surveyor.ask(replica);
    }
    for (const replica of this.offers.keys()) if (!this.questions.has(replica)) this.offers.delete(replica);
  }
}

function exceeds(latencyMs: number, offerMs: number): boolean {
  return latencyMs > Math.max(PROMPT_MS, TOLERANCE * offerMs + SLACK_MS);
}

function median(samples: readonly number[]): number {
  return samples.toSorted((a, b) => a - b)[samples.length >> 1] ?? 0;
}
