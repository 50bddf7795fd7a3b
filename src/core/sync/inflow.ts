import type { Env } from "../env.js";
import { Alarm } from "./alarm.js";
import type { Sources } from "./sources.js";

// In timeouts.
const WAIT_MIN = 1 / 200;
/** Until a payload has been fetched, the rate of the links is only a guess. */
const FIRST_WAIT_MAX = 1 / 2;
const WAIT_MAX = 4;

const NEWS_MAX = 64;

/** A position up to which payloads were found to be missing. */
interface News {
  position: number;
  readonly atMs: number;
  /** What the leader had delivered by then. */
  readonly deliveredBytes: number;
}

/** A recent size, which follows large samples at once and small ones slowly. */
export function recentBytes(before: number | undefined, sampleBytes: number): number {
  return before === undefined ? sampleBytes : Math.max(sampleBytes, (7 * before + sampleBytes) / 8);
}

/**
 * Decides whether a payload may still be on its way from the instance's leader. On a thin link the
 * news of a slot arrives well before its payload, and a second copy only slows the first.
 *
 * A leader sends in order, so whatever it has passed over is not coming. Anything else is waited for
 * about as long as fetching it from the best peer would take, which the leader cannot lengthen.
 */
export class Inflow {
  /** The sizes of what the leader has sent, and of what had to be fetched. */
  sentBytes: number | undefined;
  fetchedBytes: number | undefined;
  /** Payloads up to this position are not waited for. */
  private passed = 0;
  private deliveredBytes = 0;
  private news: News[] = [];
  private alarm: Alarm | undefined;

  constructor(
    private readonly env: Env<"clock">,
    private readonly sources: Sources,
    private readonly wake: () => void,
  ) {}

  /** The leader has spoken of a position, with so many bytes of its payload. */
  onLeader(position: number, payloadBytes: number): void {
    this.passed = Math.max(this.passed, position);
    if (payloadBytes === 0) return;
    this.deliveredBytes += payloadBytes;
    this.sentBytes = recentBytes(this.sentBytes, payloadBytes);
  }

  /** What one view's leader has passed over, the next may send. */
  restart(): void {
    this.passed = 0;
    this.news = [];
  }

  /** Takes the last position whose payload is missing. Gives the last that should be asked for. */
  ripe(missing: number): number {
    if (missing <= this.passed) return this.passed;
    const { clock, tuning } = this.env;
    const nowMs = clock.nowMs();
    const news = (this.news = this.news.filter(({ position }) => position > this.passed));
    const last = news.at(-1);
    if (last && news.length === NEWS_MAX) last.position = Math.max(last.position, missing);
    else if (missing > (last?.position ?? 0))
      news.push({ position: missing, atMs: nowMs, deliveredBytes: this.deliveredBytes });

    const { roundTripMs, bytesPerMs } = this.sources.best();
    const waitMax = this.fetchedBytes === undefined ? FIRST_WAIT_MAX : WAIT_MAX;
    const payloadBytes = this.fetchedBytes ?? this.sentBytes ?? Infinity;
    for (const { position, atMs, deliveredBytes } of news) {
      const bytes = 2 * payloadBytes + this.deliveredBytes - deliveredBytes;
      const waitMs = WAIT_MIN * tuning.timeoutMs + roundTripMs / 2 + bytes / bytesPerMs;
      const dueMs = atMs + Math.min(waitMs, waitMax * tuning.timeoutMs);
      if (dueMs > nowMs) {
        (this.alarm ??= new Alarm(clock, this.wake)).setFor(dueMs);
        break;
      }
      this.passed = position;
    }
    return this.passed;
  }
}
