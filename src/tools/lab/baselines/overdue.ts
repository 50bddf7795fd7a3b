import { TUNING, type World } from "../model/world.js";

/** An unfilled leader gives in this long before the others would suspect it. */
const UNFILLED_LINGERS = (0.75 * TUNING.timeoutMs) / TUNING.lingerMs;

/** Tells a leader that takes turns which of its slots have kept the others waiting too long. */
export class Overdue {
  /** Others had proposed up to here that long ago. */
  position = 0;
  private readonly seen: number[] = [];
  private readonly lingers: number;

  constructor({ unfilled }: World) {
    this.lingers = unfilled ? UNFILLED_LINGERS : 1;
  }

  /** Each linger, with how far others have proposed. */
  note(seen: number): void {
    if (this.seen.push(seen) > this.lingers) this.position = this.seen.shift() ?? 0;
  }

  reset(): void {
    this.position = this.seen.length = 0;
  }
}
