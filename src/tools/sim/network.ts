import { type Schema, decode, encode } from "../../formats/codec.js";
import type { PeerMessage } from "../../formats/generated/peer.js";
import type { TrafficClass } from "../../net/peer-link.js";
import type { Counts } from "./counts.js";
import type { Random } from "./random.js";
import type { Scheduler } from "./scheduler.js";
import { Wire } from "./wire.js";

/** A message between replicas, as its receiver would decode it. */
export interface Envelope {
  readonly from: number;
  readonly to: number;
  /** The innermost message type, such as "prepare" or "status". */
  readonly kind: string;
  readonly instance: number | undefined;
  readonly message: PeerMessage;
  readonly bytes: number;
  readonly sentMs: number;
}

/** How every link behaves. The last three are probabilities per message. */
export interface Weather {
  latencyMs: number;
  jitterMs: number;
  /** How far a reordered or duplicated message may fall behind. */
  lateMs: number;
  loss: number;
  duplication: number;
  reordering: number;
}

export const CALM: Readonly<Weather> = {
  latencyMs: 5,
  jitterMs: 0,
  lateMs: 0,
  loss: 0,
  duplication: 0,
  reordering: 0,
};

/** What sets one direction of one link apart from the weather. */
export interface Path {
  readonly latencyMs?: number;
  /** By default there is no limit. */
  readonly bytesPerMs?: number | undefined;
  /** The rate is that of the sender's one uplink, which its paths with this mark share. */
  readonly uplink?: boolean;
  /** So much passes at once after a pause, as through a shaper's token bucket. */
  readonly burstBytes?: number;
}

/** What a link needs to know of a message. */
export interface Cargo {
  readonly bytes: number;
  readonly trafficClass: TrafficClass;
  /** For how long its sender's processor is still busy with the event that sent it. */
  readonly busyMs?: number;
}

/** Passes a message through its real encoding. Undefined if a receiver would refuse the frame. */
export function transcode<T>(
  schema: Schema<T>,
  message: T,
  frameBytesMax: number,
): { message: T; bytes: number } | undefined {
  const frame = encode(schema, message);
  const decoded = frame.length <= frameBytesMax ? decode(schema, frame) : undefined;
  return decoded && { message: decoded, bytes: frame.length };
}

interface Tagged {
  readonly body?: { readonly $case: string; readonly value: unknown } | undefined;
}

/** The innermost message, under however many unions wrap it, and the name of its type. */
export function innermost(message: Tagged): { $case: string; value: unknown } {
  let body = message.body ?? { $case: "empty", value: undefined };
  for (let inner; (inner = (body.value as Tagged | undefined)?.body)?.$case;) body = inner;
  return body;
}

/** The two ends of a link are numbers: replica ids, then the clients. */
export class Links {
  weather: Weather = { ...CALM };
  /** Geography, which no healing changes. */
  paths: ((from: number, to: number) => Path | undefined) | undefined;
  private readonly wires = new Map<number, Wire>();
  /** For each link that is cut or slow, who wants to know when that strikes a message. */
  private readonly cuts = new Map<number, (() => void)[]>();
  private readonly slowed = new Map<number, { extraMs: number; fired: () => void }>();
  /** When each link last delivered in order, as a stream does. */
  private readonly clearMs = new Map<number, number>();

  constructor(
    private readonly scheduler: Scheduler,
    private readonly random: Random,
    private readonly counts: Counts,
  ) {}

  /** Silently swallows everything in this one direction. */
  cut(from: number, to: number, fired: () => void): void {
    const link = linkOf(from, to);
    this.cuts.set(link, [...(this.cuts.get(link) ?? []), fired]);
  }

  join(from: number, to: number): void {
    this.cuts.delete(linkOf(from, to));
  }

  slow(from: number, to: number, extraMs: number, fired: () => void): void {
    this.slowed.set(linkOf(from, to), { extraMs, fired });
  }

  mend(): void {
    this.cuts.clear();
    this.slowed.clear();
  }

  /** Runs `arrive` once as a rule, but perhaps late, twice or never. */
  carry(from: number, to: number, cargo: Cargo, arrive: () => void): void {
    const link = linkOf(from, to);
    const cuts = this.cuts.get(link);
    if (cuts) return cuts.forEach((fired) => fired());
    if (this.random.chance(this.weather.loss)) return this.counts.add("loss");
    const path = this.paths?.(from, to) ?? {};
    const { latencyMs = this.weather.latencyMs, bytesPerMs, uplink, burstBytes } = path;
    const delayMs = latencyMs + (cargo.busyMs ?? 0);
    if (bytesPerMs === undefined) return this.propagate(link, delayMs, arrive);
    const wireId = uplink ? linkOf(from, from) : link;
    const wire = this.wires.get(wireId) ?? new Wire(this.scheduler, bytesPerMs, burstBytes);
    this.wires.set(wireId, wire);
    wire.bytesPerMs = bytesPerMs;
    wire.send(cargo.bytes, cargo.trafficClass, () => this.propagate(link, delayMs, arrive));
  }

  private propagate(link: number, delayMs: number, arrive: () => void): void {
    const { weather, random, scheduler } = this;
    const slowed = this.slowed.get(link);
    slowed?.fired();
    let atMs = scheduler.nowMs + delayMs + (slowed?.extraMs ?? 0);
    if (weather.jitterMs > 0) atMs += random.between(0, weather.jitterMs);
    if (random.chance(weather.duplication)) {
      this.counts.add("duplication");
      scheduler.at(atMs + random.between(0, weather.lateMs), arrive);
    }
    if (random.chance(weather.reordering)) {
      this.counts.add("reordering");
      atMs += random.between(0, weather.lateMs);
    } else {
      atMs = Math.max(atMs, this.clearMs.get(link) ?? 0);
      this.clearMs.set(link, atMs);
    }
    scheduler.at(atMs, arrive);
  }
}

function linkOf(from: number, to: number): number {
  return from * 2 ** 15 + to;
}
