/**
 * Notices a coordinator that is much slower than the others would be, though it always answers before
 * the client takes it for silent, and chooses where to go. All of it only steers.
 */
import type { Crowd } from "./crowd.js";
import type { Survey } from "./survey.js";

/** No latency below this is worth a move. */
const PROMPT_MS = 50;
/** A coordinator may take this many times what the others offer, and this much more. */
const TOLERANCE = 1.5;
const SLACK_MS = 5;
const SAMPLES_MIN = 3;
const SAMPLES_MAX = 9;
/** How long it must be slow. A cluster replaces a slow leader in about this time. */
const PATIENCE_MS = 2500;
/** Prompt time makes up for slow time at this rate, so a few quick answers do not clear the record. */
const PROMPT_RATE = 1 / 2;
/** A longer gap between two reviews had no call in it. */
const REVIEW_GAP_MS_MAX = 1000;
/** One request that has waited this long is reason to ask the others. */
const WORRY_MS = 750;
/** Surveys grow rarer while they lead to nothing. */
const SURVEY_GAP_MS = 2000;
const SURVEY_GAP_MS_MAX = 32_000;
/** In a crowd they are this many of its spreads further apart. */
const SURVEY_GAP_SPREADS = 4;
/** How long a replica that was left is held to what was measured there. It doubles each time. */
const MEMORY_MS = 10_000;
const MEMORY_MS_MAX = 600_000;

/** What the client has seen of one replica that it left. */
interface Grudge {
  latencyMs: number;
  untilMs: number;
  /** How often it was left for being slow, and for any reason since it last served well. */
  slowTimes: number;
  faults: number;
}

export class Alternatives {
  /** The size of the client's own requests in flight, which any replica must carry. */
  bytes = 0;
  /** How long the latest requests took at the present replica. */
  private samples: number[] = [];
  private slow = false;
  /** How long it has been slow, less what it has made up for. */
  private slowMs = 0;
  private reviewedAtMs = -Infinity;
  private readonly grudges = new Map<number, Grudge>();
  private surveyedAtMs = -Infinity;
  private surveyGapMs = SURVEY_GAP_MS;
  /** Offers rise in a bad moment. Only a latency that the lowest would excuse needs no new survey. */
  private lowestOfferMs = Infinity;

  constructor(
    private readonly replicas: number,
    private readonly survey: Survey,
    private readonly crowd: Crowd,
    private readonly usable: (replica: number, nowMs: number) => boolean,
  ) {}

  /** A latency that at least one correct replica offers, if that is known. */
  get offerMs(): number | undefined {
    return this.survey.fairMs(this.bytes);
  }

  wasSlow(replica: number, nowMs: number): boolean {
    return nowMs < (this.grudges.get(replica)?.untilMs ?? -Infinity);
  }

  answered(replica: number, latencyMs: number): void {
    this.samples = [...this.samples.slice(1 - SAMPLES_MAX), latencyMs];
    const grudge = this.grudges.get(replica);
    if (!grudge || this.samples.length < SAMPLES_MAX || this.slow) return;
    grudge.faults = 0;
    grudge.untilMs = -Infinity;
  }

  onMoved(): void {
    this.samples = [];
    this.slow = false;
    this.slowMs = 0;
    this.surveyGapMs = SURVEY_GAP_MS;
  }

  /** The replica has not answered at all. Gives the one to try next, if any is known to be better. */
  onSilence(current: number, nowMs: number): number | undefined {
    this.grudgeOf(current).faults++;
    return this.best(current, nowMs, Infinity);
  }

  /** Gives the replica to move to, if it is time to leave `current`. */
  review(current: number, oldestMs: number, nowMs: number): number | undefined {
    const { samples, crowd } = this;
    const medianMs = samples.length < SAMPLES_MIN ? 0 : median(samples);
    const latencyMs = oldestMs < WORRY_MS ? medianMs : Math.max(medianMs, oldestMs);
    const offerMs = latencyMs > PROMPT_MS ? this.offerMs : undefined;
    const turnMs = crowd.turnMs(oldestMs - WORRY_MS);
    this.keepRecord(latencyMs, offerMs, latencyMs > medianMs ? oldestMs : 0, nowMs);
    const doubtful = this.surveyGapMs < SURVEY_GAP_MS_MAX || exceeds(latencyMs, this.lowestOfferMs);
    const curious =
      offerMs === undefined ? this.slow && this.slowMs >= WORRY_MS + turnMs : doubtful;
    const gapMs = this.surveyGapMs + SURVEY_GAP_SPREADS * crowd.spreadMs;
    if (curious && nowMs - this.surveyedAtMs >= gapMs && this.survey.start(current, nowMs)) {
      this.surveyedAtMs = nowMs;
      this.surveyGapMs = Math.min(2 * this.surveyGapMs, SURVEY_GAP_MS_MAX);
    }
    const due = this.slow && this.slowMs >= PATIENCE_MS + turnMs;
    const better = due ? this.best(current, nowMs, latencyMs) : undefined;
    if (better === undefined) return undefined;
    const grudge = this.grudgeOf(current);
    grudge.faults++;
    grudge.latencyMs = latencyMs;
    grudge.untilMs = nowMs + Math.min(MEMORY_MS * 2 ** grudge.slowTimes++, MEMORY_MS_MAX);
    return better;
  }

  /** `waitedMs` counts as slow at once, though no review saw it pass. */
  private keepRecord(
    latencyMs: number,
    offerMs: number | undefined,
    waitedMs: number,
    nowMs: number,
  ): void {
    const passedMs = Math.min(nowMs - this.reviewedAtMs, REVIEW_GAP_MS_MAX);
    const firstOffer = offerMs !== undefined && this.lowestOfferMs === Infinity;
    const slowMs = Math.max(0, this.slowMs + (this.slow ? 1 : -PROMPT_RATE) * passedMs);
    this.reviewedAtMs = nowMs;
    this.lowestOfferMs = Math.min(this.lowestOfferMs, offerMs ?? Infinity);
    this.slow = exceeds(latencyMs, offerMs ?? 0);
    if (this.slow) this.slowMs = Math.max(slowMs, waitedMs);
    // What seemed slow before there was anything to compare it with was not.
    else this.slowMs = firstOffer ? 0 : Math.min(slowMs, PATIENCE_MS + this.crowd.spreadMs);
  }

  /**
   * A liar would promise most, so no promise counts for more than the fair offer, nor for more than was
   * measured. Among equals it takes a replica that nobody has found fault with, and then the next.
   */
  private best(current: number, nowMs: number, beatMs: number): number | undefined {
    const { offerMs, replicas } = this;
    if (offerMs === undefined) return undefined;
    const known = [...this.survey.prices(this.bytes)]
      .filter(([replica]) => replica !== current && this.usable(replica, nowMs))
      .map(([replica, priceMs]) => {
        const grudge = this.grudges.get(replica);
        const measuredMs = grudge && nowMs < grudge.untilMs ? grudge.latencyMs : 0;
        const latencyMs = Math.max(priceMs, measuredMs, offerMs);
        const faults = (grudge?.faults ?? 0) + (this.survey.isLate(replica) ? 2 : 0);
        const rankMs = exceeds(latencyMs, offerMs) ? latencyMs : 0;
        return {
          replica,
          latencyMs,
          faults,
          rankMs,
          step: (replica + replicas - current) % replicas,
        };
      });
    return known
      .filter(({ latencyMs }) => exceeds(beatMs, latencyMs))
      .sort((a, b) => a.faults - b.faults || a.rankMs - b.rankMs || a.step - b.step)[0]?.replica;
  }

  private grudgeOf(replica: number): Grudge {
    const grudge = this.grudges.get(replica) ?? {
      latencyMs: 0,
      untilMs: -Infinity,
      slowTimes: 0,
      faults: 0,
    };
    this.grudges.set(replica, grudge);
    return grudge;
  }
}

function exceeds(latencyMs: number, offerMs: number): boolean {
  return latencyMs > Math.max(PROMPT_MS, TOLERANCE * offerMs + SLACK_MS);
}

function median(samples: readonly number[]): number {
  return samples.toSorted((a, b) => a - b)[samples.length >> 1] ?? 0;
}
