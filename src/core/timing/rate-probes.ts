import { KIB, MIB } from "../../formats/limits.js";
import { PROTOCOLS } from "../../formats/protocols.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { FIRST_WINDOW_BYTES, type Link, PADDING_BYTES_MAX } from "./link.js";

const EVERY_TICKS = 4 * TICKS_PER_TIMEOUT;
/** A load that has outgrown the last probe is measured again this soon. */
const SOON_TICKS = TICKS_PER_TIMEOUT / 2;
/** It fits TCP's first window, and takes 130 ms at 0.5 Mbit/s. */
const LEAST_BYTES = 8 * KIB;
/** A train is what the load would have a leader send in this long, unless the link is slower. */
const TRAIN_MS = 125;
/** To all peers together. */
const TRAIN_BYTES_MAX = 4 * MIB;
/** A train is no longer than TCP's slow start lets it be in this time. */
const SLOW_START_MS = 25;

/**
 * Decides when heartbeats are padded to measure the links' rates, and by how much.
 *
 * A single primary sends each request to every peer, perhaps over one uplink, and a shaper on that
 * may let a short burst pass unslowed. So there a replica does as a leader would: it sends all peers
 * a share of the load at once. That is a _train_.
 */
export class RateProbes {
  private atTick = -Infinity;
  private lastBytes = Infinity;
  private trainBytes = 0;

  constructor(
    private readonly env: Env,
    private readonly links: readonly Link[],
  ) {}

  /** The rates are needed. `byteMs` is the present estimate, and `tripMs` a round trip to a quorum. */
  ask(byteMs: number, tripMs: number): void {
    const { ticks, protocol } = this.env;
    const sinceTicks = ticks - this.atTick;
    if (sinceTicks < SOON_TICKS) return;
    const single = PROTOCOLS[protocol].ordering === "single-primary";
    const bytes = single ? this.sizeOfTrain(byteMs, tripMs) : LEAST_BYTES;
    if (sinceTicks < EVERY_TICKS && bytes < 2 * this.lastBytes) return;
    this.atTick = ticks;
    this.lastBytes = bytes;
    if (single) this.trainBytes = bytes;
    else for (const link of this.links) link.pad(bytes);
  }

  /** Calls `send` for each round of heartbeats in a train, if one is due. */
  sendTrain(send: (to: readonly number[]) => void): void {
    const { env, links, trainBytes } = this;
    if (trainBytes === 0) return;
    this.trainBytes = 0;
    const peers = [...links.keys()].filter((id) => links[id]?.answers && env.heard(id));
    for (const peer of peers) links[peer]?.fill(trainBytes);
    send(peers);
    // The timed heartbeats leave behind all of the padding, whichever peer that was for.
    for (const peer of peers) links[peer]?.pad(1);
    send(peers);
  }

  private sizeOfTrain(byteMs: number, tripMs: number): number {
    const { delay, replicas } = this.env;
    const windows = 2 ** (1 + Math.floor(SLOW_START_MS / (tripMs || Infinity))) - 1;
    const bytes = Math.min(
      (TRAIN_MS * delay.perSecond.bytes) / 1000,
      TRAIN_MS / byteMs,
      windows * FIRST_WINDOW_BYTES,
      TRAIN_BYTES_MAX / (replicas - 1),
      PADDING_BYTES_MAX,
    );
    return Math.max(LEAST_BYTES, Math.floor(bytes));
  }
}
