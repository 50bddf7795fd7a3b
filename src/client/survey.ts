/** Asks a few replicas what a call would take there. Nothing here is proved. */
import type { Report } from "../formats/generated/client.js";
import { KIB } from "../formats/limits.js";

/** A survey allows for this many liars among those asked. Each costs two more connections. */
const LIARS_MAX = 3;

export interface Surveyor {
  /** Whether so many connections may be made now. */
  mayDial(count: number, nowMs: number): boolean;
  ask(replica: number): void;
  /** The survey needs the replica no longer. */
  release(replica: number): void;
}

interface Question {
  askedAtMs: number;
  /** The first answer may have waited for a handshake, so each replica is asked twice. */
  answers: number;
}

interface Offer {
  /** With the round trip to the replica. */
  readonly latencyMs: number;
  readonly byteMs: number;
  /** The owners that it has on probation. */
  readonly late: ReadonlySet<number>;
}

export class Survey {
  private readonly questions = new Map<number, Question>();
  private readonly offers = new Map<number, Offer>();
  private readonly liars: number;
  private turn = 0;

  constructor(
    private readonly replicas: number,
    faults: number,
    private readonly surveyor: Surveyor,
  ) {
    this.liars = Math.min(faults, LIARS_MAX);
  }

  /** What each replica says that a call takes, with this many bytes in flight. */
  prices(bytes: number): Map<number, number> {
    const priced = [...this.offers].map(
      ([id, offer]) => [id, offer.latencyMs + bytes * offer.byteMs] as const,
    );
    return new Map(priced);
  }

  /** A price that liars cannot raise, nor lower if all that were asked have answered. */
  fairMs(bytes: number): number | undefined {
    const prices = [...this.prices(bytes).values()].sort((a, b) => a - b);
    return prices[Math.min(this.liars, prices.length - 1 - this.liars)];
  }

  /** Whether so many have an owner on probation that a correct replica is one of them. */
  isLate(owner: number): boolean {
    return [...this.offers.values()].filter(({ late }) => late.has(owner)).length > this.liars;
  }

  /** Earlier answers of those that are asked again stand until new ones come. False if it must wait. */
  start(current: number, nowMs: number): boolean {
    const { questions, offers, surveyor } = this;
    const others = this.replicas - 1;
    const length = Math.min(others, 2 * this.liars + 1);
    if (!surveyor.mayDial(length, nowMs)) return false;
    for (const replica of questions.keys()) {
      offers.delete(replica);
      surveyor.release(replica);
    }
    questions.clear();
    const asked = Array.from(
      { length },
      () => (current + 1 + (this.turn++ % others)) % this.replicas,
    );
    for (const replica of [current, ...asked]) {
      questions.set(replica, { askedAtMs: nowMs, answers: 0 });
      surveyor.ask(replica);
    }
    for (const replica of offers.keys()) if (!questions.has(replica)) offers.delete(replica);
    return true;
  }

  onReport(from: number, { latencyUs, kibUs, instances }: Report, nowMs: number): void {
    const question = this.questions.get(from);
    if (!question) return;
    const latencyMs = nowMs - question.askedAtMs + latencyUs / 1000;
    const late = instances
      .slice(0, this.replicas)
      .flatMap(({ probation }, id) => (probation ? id : []));
    if (latencyUs > 0)
      this.offers.set(from, { latencyMs, byteMs: kibUs / 1000 / KIB, late: new Set(late) });
    question.askedAtMs = nowMs;
    if (++question.answers < 2) return this.surveyor.ask(from);
    this.questions.delete(from);
    this.surveyor.release(from);
  }
}
