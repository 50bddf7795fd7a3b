import { NO_BYTES } from "../../formats/bytes.js";
import type { Status } from "../../formats/generated/peer.js";
import { KIB } from "../../formats/limits.js";
import { Echo } from "./echo.js";
import { Usual } from "./estimates.js";

/** It fits TCP's first window, and takes 130 ms at 0.5 Mbit/s. */
const PADDING = new Uint8Array(8 * KIB);
/** The quickest of this many counts. A slower one has waited for something else. */
const PADDED_KEPT = 3;
/** About two seconds of them. */
const TRIP_SAMPLES = 8;

export type Timings = Pick<Status, "timing" | "probe" | "padding" | "stepUs">;

/** What heartbeats show of the link to one peer. Much of it is that peer's word. */
export class Link {
  /** What the peer says that a vote takes it. */
  stepMs: number | undefined;
  /** When it was last sent a ping, whose echo it cannot hasten. */
  pingedAtTick: number | undefined;
  private readonly plain = new Echo();
  private readonly padded = new Echo();
  private roundTrip: Usual | undefined;
  /** How much longer than a round trip the last padded heartbeats took. */
  private paddedMs: number[] = [];
  private padding = false;

  get roundTripMs(): number | undefined {
    return this.roundTrip?.ms;
  }

  /** Infinity until a padded heartbeat has come back. */
  get byteMs(): number {
    return Math.min(...this.paddedMs) / PADDING.length;
  }

  /** Has the next heartbeat padded, which shows the link's rate. */
  pad(): void {
    this.padding = this.plain.answers;
  }

  stamp(nowUs: number, stepMs: number): Timings {
    const { plain, padded, padding } = this;
    this.padding = false;
    return {
      timing: plain.stamp(nowUs),
      probe: padding || padded.answers ? padded.stamp(nowUs, padding) : undefined,
      padding: padding ? PADDING : NO_BYTES,
      stepUs: Math.round(1000 * stepMs),
    };
  }

  receive({ timing, probe, padding, stepUs }: Timings, nowUs: number): void {
    if (!timing) return;
    this.stepMs = stepUs / 1000;
    // A padded heartbeat has queued with the payloads, so its echoes are stale.
    if (padding.length > 0)
      return void (probe && this.padded.receive({ ...probe, echoUs: 0 }, nowUs));
    const roundTripMs = this.plain.receive(timing, nowUs);
    if (roundTripMs !== undefined) (this.roundTrip ??= new Usual(TRIP_SAMPLES)).add(roundTripMs);
    const paddedMs = probe && this.padded.receive(probe, nowUs);
    if (paddedMs === undefined) return;
    const extraMs = Math.max(0, paddedMs - (this.roundTripMs ?? 0));
    this.paddedMs = [...this.paddedMs.slice(1 - PADDED_KEPT), extraMs];
  }
}
