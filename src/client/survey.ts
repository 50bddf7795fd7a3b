/** Asks a few other replicas what a call would take there. Nothing here is proved. */
import type { Report } from "../formats/generated/client.js";
import { KIB } from "../formats/limits.js";

/** A survey allows for this many liars among those asked. Each costs two more connections. */
const LIARS_MAX = 3;

export interface Surveyor {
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
}

export class Survey {
  private readonly questions = new Map<number, Question>();
  private readonly offers = new Map<number, Offer>();
  /** The owners that each has on probation. */
  private readonly late = new Map<number, ReadonlySet<number>>();
  private current = -1;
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

  /** The lowest price that a correct replica meets, if enough have answered. */
  fairMs(bytes: number): number | undefined {
    return [...this.prices(bytes).values()].sort((a, b) => a - b)[this.liars];
  }

  /** Whether so many have an owner on probation that a correct replica is one of them. */
  isLate(owner: number): boolean {
    return [...this.late.values()].filter((late) => late.has(owner)).length > this.liars;
  }

  /** Earlier answers of those that are asked again stand until new ones come. */
  start(current: number, nowMs: number): void {
    const { questions, offers, surveyor } = this;
    for (const replica of questions.keys()) {
      offers.delete(replica);
      surveyor.release(replica);
    }
    questions.clear();
    const others = this.replicas - 1;
    for (let count = Math.min(others, 2 * this.liars + 1); count > 0; count--) {
      const replica = (current + 1 + (this.turn++ % others)) % this.replicas;
      questions.set(replica, { askedAtMs: nowMs, answers: 0 });
      surveyor.ask(replica);
    }
    for (const known of [offers, this.late]) {
      for (const replica of known.keys()) if (!questions.has(replica)) known.delete(replica);
    }
    // The replica under judgement sets no price, but may know who else is late.
    surveyor.ask((this.current = current));
  }

  onReport(from: number, { latencyUs, kibUs, instances }: Report, nowMs: number): void {
    const question = this.questions.get(from);
    if (!question && from !== this.current) return;
    const owners = instances.slice(0, this.replicas);
    this.late.set(from, new Set(owners.flatMap(({ probation }, id) => (probation ? id : []))));
    if (!question) return;
    const latencyMs = nowMs - question.askedAtMs + latencyUs / 1000;
    if (latencyUs > 0) this.offers.set(from, { latencyMs, byteMs: kibUs / 1000 / KIB });
    question.askedAtMs = nowMs;
    if (++question.answers < 2) return this.surveyor.ask(from);
    this.questions.delete(from);
    this.surveyor.release(from);
  }
}
