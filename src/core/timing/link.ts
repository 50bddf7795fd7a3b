import { NO_BYTES } from "../../formats/bytes.js";
import type { Status } from "../../formats/generated/peer.js";
import { KIB } from "../../formats/limits.js";
import { Echo } from "./echo.js";
import { Usual } from "./estimates.js";

/** What TCP sends after a pause before it waits for a round trip, less some room for framing. */
export const FIRST_WINDOW_BYTES = 12 * KIB;
export const PADDING_BYTES_MAX = 512 * KIB;
const PADDING = new Uint8Array(PADDING_BYTES_MAX);
/** The quickest of this many counts. A slower one has waited for something else. */
const PADDED_KEPT = 3;
/** About two seconds of them. */
const TRIP_SAMPLES = 8;

export type Timings = Pick<Status, "timing" | "probe" | "padding" | "stepUs">;

/** A timed heartbeat, and the padding that was in it or went just before. */
interface Probe {
  readonly sentUs: number;
  readonly bytes: number;
}

/** What heartbeats show of the link to one peer. Much of it is that peer's word. */
export class Link {
  /** What the peer says that a vote takes it. */
  stepMs: number | undefined;
  /** When it was last sent a ping, whose echo it cannot hasten. */
  pingedAtTick: number | undefined;
  private readonly plain = new Echo();
  private readonly padded = new Echo();
  private roundTrip: Usual | undefined;
  private probes: Probe[] = [];
  /** What the last probes took for each byte, beyond a round trip. */
  private rates: { readonly bytes: number; readonly byteMs: number }[] = [];
  /** The padding of the next heartbeat. */
  private next: { readonly bytes: number; readonly timed: boolean } | undefined;
  private filledBytes = 0;

  /** Whether the peer takes part. */
  get answers(): boolean {
    return this.plain.answers;
  }

  get roundTripMs(): number | undefined {
    return this.roundTrip?.ms;
  }

  /** Infinity until a padded heartbeat has come back. */
  get byteMs(): number {
    return Math.min(...this.rates.map(({ byteMs }) => byteMs));
  }

  /** Has the next heartbeat padded and timed, which shows the link's rate. */
  pad(bytes: number): void {
    if (this.answers) this.next = { bytes, timed: true };
  }

  /** Has the next heartbeat padded. Its bytes count toward the timed one that follows it. */
  fill(bytes: number): void {
    this.next = { bytes, timed: false };
  }

  stamp(nowUs: number, stepMs: number): Timings {
    const { plain, padded, next } = this;
    const timed = next?.timed ?? false;
    const bytes = this.filledBytes + (next?.bytes ?? 0);
    if (timed) this.probes = [...this.probes.slice(1 - PADDED_KEPT), { sentUs: nowUs, bytes }];
    this.filledBytes = timed ? 0 : bytes;
    this.next = undefined;
    return {
      timing: plain.stamp(nowUs),
      probe: timed || padded.answers ? padded.stamp(nowUs, timed) : undefined,
      padding: next ? PADDING.subarray(0, next.bytes) : NO_BYTES,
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
    const sent = this.probes.find(({ sentUs }) => sentUs === probe?.echoUs);
    if (paddedMs !== undefined && sent) this.onProbed(sent.bytes, paddedMs);
  }

  private onProbed(bytes: number, tookMs: number): void {
    // Slow start doubles the window with each round trip, and shows nothing of the rate.
    const roundTrips = Math.ceil(Math.log2(1 + (bytes - 1) / FIRST_WINDOW_BYTES));
    const byteMs = Math.max(0, tookMs - roundTrips * (this.roundTripMs ?? 0)) / bytes;
    // More of a much smaller probe may have passed in a burst.
    const alike = this.rates.filter((rate) => 2 * rate.bytes > bytes);
    this.rates = [...alike.slice(1 - PADDED_KEPT), { bytes, byteMs }];
  }
}
