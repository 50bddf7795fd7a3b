import type { Timing } from "../../formats/generated/peer.js";

/**
 * Times a round trip to one peer on messages that go anyway. Each carries its sender's clock, and
 * the last reading that came the other way, with how long that was held. Clocks need not agree.
 */
export class Echo {
  private heard: { readonly sentUs: number; readonly atUs: number } | undefined;
  private echoedUs = 0;

  /** Whether the peer takes part. */
  get answers(): boolean {
    return this.heard !== undefined;
  }

  /** What to send now. With `sentUs` at 0 it only answers. */
  stamp(nowUs: number, sentUs = nowUs): Timing {
    const { heard } = this;
    return { sentUs, echoUs: heard?.sentUs ?? 0, heldUs: heard ? nowUs - heard.atUs : 0 };
  }

  /** Gives the round trip in milliseconds, if this message completes a new one. */
  receive({ sentUs, echoUs, heldUs }: Timing, nowUs: number): number | undefined {
    if (sentUs > 0) this.heard = { sentUs, atUs: nowUs };
    if (echoUs <= this.echoedUs || echoUs > nowUs) return undefined;
    this.echoedUs = echoUs;
    return Math.max(0, nowUs - echoUs - heldUs) / 1000;
  }
}
