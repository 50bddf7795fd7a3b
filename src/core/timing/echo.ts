import type { Timing } from "../../formats/generated/peer.js";

/** Sixteen seconds of heartbeats. */
const UNECHOED_MAX = 64;

/**
 * Times a round trip to one peer on messages that go anyway. Each carries its sender's clock, and
 * the last reading that came the other way, with how long that was held. Clocks need not agree.
 */
export class Echo {
  private heard: { readonly sentUs: number; readonly atUs: number } | undefined;
  /** Readings that have been sent, oldest first. An echo of any other is from an earlier life. */
  private readonly unechoed: number[] = [];

  /** Whether the peer takes part. */
  get answers(): boolean {
    return this.heard !== undefined;
  }

  /** What to send now. Unless it `asks`, it only answers. */
  stamp(nowUs: number, asks = true): Timing {
    const { heard, unechoed } = this;
    if (asks && unechoed.push(nowUs) > UNECHOED_MAX) unechoed.shift();
    const sentUs = asks ? nowUs : 0;
    return { sentUs, echoUs: heard?.sentUs ?? 0, heldUs: heard ? nowUs - heard.atUs : 0 };
  }

  /** Gives the round trip in milliseconds, if this message completes a new one. */
  receive({ sentUs, echoUs, heldUs }: Timing, nowUs: number): number | undefined {
    if (sentUs > 0) this.heard = { sentUs, atUs: nowUs };
    const index = this.unechoed.lastIndexOf(echoUs);
    if (index < 0) return undefined;
    this.unechoed.splice(0, index + 1);
    return Math.max(0, nowUs - echoUs - heldUs) / 1000;
  }
}
