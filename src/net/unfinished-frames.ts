/**
 * The memory of frames that clients have begun to send. A frame gets all of its room before any of
 * it is kept, so whatever has begun can end. One that gets none waits in the sender's socket.
 */
import { CLIENT_FRAME_BYTES_MAX, KIB } from "../formats/limits.js";
import type { Channel } from "./channel.js";
import { LinkError } from "./errors.js";

export interface FrameLimits {
  readonly bytesPerKey: number;
  /** Past this, over all keys, only a key that holds no room gets any. */
  readonly bytesShared: number;
  readonly bytesTotal: number;
}

export const FRAME_LIMITS: FrameLimits = {
  bytesPerKey: 16 * CLIENT_FRAME_BYTES_MAX,
  bytesShared: 24 * CLIENT_FRAME_BYTES_MAX,
  bytesTotal: 48 * CLIENT_FRAME_BYTES_MAX,
};

/** TLS holds this much for each connection anyway, so a frame up to this size needs no room. */
export const SMALL_BYTES_MAX = 16 * KIB;
/** A frame is stale below 1 KiB/s: a sixtieth of the thinnest link that is supported. */
const STALE_BEATS = 10;
const STALE_BYTES = 10 * KIB;
/** The largest frame takes 36 s at 0.5 Mbit/s. */
const OVERDUE_BEATS = 60;

interface Holder {
  bytes: number;
  readonly waiting: Set<Claim>;
}

interface Claim {
  readonly channel: Channel;
  readonly holder: Holder;
  readonly bytes: number;
  granted: boolean;
  /** Beats for which it has had room and been read. */
  beats: number;
  arrivedBytesAtCheck: number;
}

export class UnfinishedFrames {
  bytes = 0;
  private readonly holders = new WeakMap<object, Holder>();
  private readonly claims = new Map<Channel, Claim>();
  /** The keys with a frame that waits, the longest unserved first. */
  private readonly queue = new Set<Holder>();

  constructor(private readonly limits = FRAME_LIMITS) {}

  /** Whether the channel may keep a frame of this size. If not, it is woken when it may. */
  claim(channel: Channel, key: object, bytes: number): boolean {
    if (bytes <= SMALL_BYTES_MAX) return true;
    const earlier = this.claims.get(channel);
    if (earlier) return earlier.granted;
    const holder = this.holders.get(key) ?? { bytes: 0, waiting: new Set() };
    const claim = { channel, holder, bytes, granted: false, beats: 0, arrivedBytesAtCheck: 0 };
    this.holders.set(key, holder);
    this.claims.set(channel, claim);
    holder.waiting.add(claim);
    this.queue.add(holder);
    this.grant(claim);
    return claim.granted;
  }

  /** The channel's frame has ended, or the channel has. Gives what frees its room, if it claimed any. */
  finish(channel: Channel): (() => void) | undefined {
    const claim = this.claims.get(channel);
    if (!claim) return undefined;
    this.claims.delete(channel);
    claim.holder.waiting.delete(claim);
    return () => {
      if (claim.granted) {
        claim.holder.bytes -= claim.bytes;
        this.bytes -= claim.bytes;
      }
      this.grant();
    };
  }

  /** A slow frame is left alone unless it keeps out its own key's, or a key that has no room. */
  beat(): void {
    const starving = [...this.queue].some(({ bytes }) => bytes === 0);
    for (const claim of this.claims.values()) {
      const { channel, holder } = claim;
      if (!claim.granted || channel.behind || ++claim.beats % STALE_BEATS !== 0) continue;
      const stale = channel.arrivedBytes - claim.arrivedBytesAtCheck < STALE_BYTES;
      claim.arrivedBytesAtCheck = channel.arrivedBytes;
      const overdue = claim.beats >= OVERDUE_BEATS;
      if (starving ? stale || overdue : stale && holder.waiting.size > 0) {
        channel.close(new LinkError("silent", "it left a frame unfinished while others waited"));
      }
    }
  }

  private grant(asking?: Claim): void {
    const { bytesPerKey, bytesShared, bytesTotal } = this.limits;
    // A key that is served is added again, and this loop comes back to it.
    for (const holder of this.queue) {
      const [claim] = holder.waiting;
      if (!claim) {
        this.queue.delete(holder);
        continue;
      }
      const total = this.bytes + claim.bytes;
      // Smaller frames must not pass this one for ever.
      if (holder.bytes === 0 && total > bytesTotal) return;
      if (holder.bytes > 0 && (total > bytesShared || holder.bytes + claim.bytes > bytesPerKey)) {
        continue;
      }
      this.bytes = total;
      holder.bytes += claim.bytes;
      holder.waiting.delete(claim);
      this.queue.delete(holder);
      this.queue.add(holder);
      claim.granted = true;
      claim.arrivedBytesAtCheck = claim.channel.arrivedBytes;
      if (claim !== asking) claim.channel.wake();
    }
  }
}
