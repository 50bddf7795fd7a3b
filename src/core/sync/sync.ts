import { NO_BYTES } from "../../formats/bytes.js";
import type { SnapshotMessage } from "../../formats/generated/snapshot.js";
import { PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { ANSWER_OVERHEAD_BYTES } from "./limits.js";
import { probeKindOf } from "./probes.js";
import { Service } from "./service.js";
import { Sources } from "./sources.js";

/** A commit takes up to two round trips after a replica has heard of its slot. */
const RESEND_TRIPS = 2.5;
/** A peer's pings are echoed so often, and once more after each answer that it was asked for. */
const ECHOES_PER_TICK = 4;
/** For each peer, in all instances together. */
const EARLY_BYTES_MAX = 8 * PAYLOAD_BYTES_MAX;

/** What all of a replica's fetching and serving has in common. */
export class Sync {
  readonly sources: Sources;
  readonly service: Service;
  private readonly earlyBytes = new Map<number, number>();
  private readonly echoed = new Map<number, { count: number; deliveredBytes: number }>();

  constructor(private readonly env: Env<"clock" | "crypto" | "network">) {
    this.sources = new Sources(env);
    this.service = new Service(env, this.sources);
  }

  /** The ticks within which an answer may still be on its way, so that repeating is of no use. */
  resendTicks(): number {
    const { tuning, delay } = this.env;
    const timeouts = (ms: number): number => (RESEND_TRIPS * ms) / tuning.timeoutMs;
    const ownMs = delay.stepMs + delay.queueingMs;
    const waits = Math.min(timeouts(this.sources.quorumTripMs()), 1) + timeouts(ownMs);
    return Math.ceil(waits * TICKS_PER_TIMEOUT);
  }

  /** Finds room for a peer's message that has come before its turn. Negative bytes give it back. */
  reserve(peer: number, bytes: number): boolean {
    const reserved = (this.earlyBytes.get(peer) ?? 0) + bytes;
    if (reserved <= EARLY_BYTES_MAX) this.earlyBytes.set(peer, reserved);
    return reserved <= EARLY_BYTES_MAX;
  }

  /** Takes a message if it is a probe or the echo of one. */
  receive(from: number, { body }: SnapshotMessage): boolean {
    if (body?.$case === "chunk" && probeKindOf(body.value.hash)) {
      const probe = this.sources.onEcho(from, body.value.hash);
      if (probe) this.service.onEcho(from, probe);
      return true;
    }
    if (body?.$case !== "chunkQuery") return false;
    const kind = probeKindOf(body.value);
    if (!kind) return false;
    const hash = body.value;
    if (kind === "flush") this.service.submit(from, () => this.echo(from, hash));
    else if (this.mayEcho(from)) this.echo(from, hash);
    return true;
  }

  tick(): void {
    for (const echoed of this.echoed.values()) echoed.count = 0;
    this.sources.tick();
    this.service.tick();
  }

  private mayEcho(peer: number): boolean {
    const deliveredBytes = this.sources.deliveredBytes(peer);
    const echoed = this.echoed.get(peer) ?? { count: 0, deliveredBytes };
    const earned = deliveredBytes > echoed.deliveredBytes;
    this.echoed.set(peer, { count: echoed.count + (earned ? 0 : 1), deliveredBytes });
    return earned || echoed.count < ECHOES_PER_TICK;
  }

  private echo(to: number, hash: Uint8Array): number {
    const body = { $case: "chunk", value: { hash, data: NO_BYTES } } as const;
    this.env.network.send(to, { body: { $case: "snapshot", value: { body } } });
    return ANSWER_OVERHEAD_BYTES;
  }
}
