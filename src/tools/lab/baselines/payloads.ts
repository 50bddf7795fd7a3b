import { sha256 } from "../../../crypto/sha256.js";
import { NO_BYTES, toKey } from "../../../formats/bytes.js";
import type { PeerHost } from "./peer-host.js";

/** The digest of the empty payload, which every replica holds. */
export const NO_OP = sha256(NO_BYTES);
/** A payload that is missing this long was cut off by its sender's crash. */
const TIMEOUT_TICKS = 3;
const ASKED_PER_TICK = 2;

interface Want {
  readonly digest: Uint8Array;
  readonly waiting: ((payload: Uint8Array) => void)[];
  ticks: number;
}

/** Payloads by digest, fetched from peers when they do not come by themselves. */
export class Payloads {
  private readonly held = new Map<string, Uint8Array>([[toKey(NO_OP), NO_BYTES]]);
  private readonly wanted = new Map<string, Want>();
  private asked = 0;

  constructor(private readonly peer: PeerHost) {}

  /** Gives its digest. The cost of hashing a batch is part of the cost of its commands. */
  store(payload: Uint8Array): Uint8Array {
    const digest = this.peer.world.hash(payload);
    const key = toKey(digest);
    this.held.set(key, payload);
    const want = this.wanted.get(key);
    this.wanted.delete(key);
    for (const done of want?.waiting ?? []) this.peer.machine.after(0, () => done(payload));
    return digest;
  }

  get(digest: Uint8Array): Uint8Array | undefined {
    return this.held.get(toKey(digest));
  }

  /** Calls back at once if the payload is here. */
  when(digest: Uint8Array, done: (payload: Uint8Array) => void): void {
    const payload = this.get(digest);
    if (payload) return done(payload);
    const want = this.wanted.get(toKey(digest)) ?? { digest, waiting: [], ticks: 0 };
    this.wanted.set(toKey(digest), want);
    want.waiting.push(done);
  }

  serve(to: number, digest: Uint8Array): void {
    const value = this.get(digest);
    if (value) this.peer.send(to, { $case: "payload", value });
  }

  tick(): void {
    const { peer } = this;
    for (const want of this.wanted.values()) {
      if (++want.ticks < TIMEOUT_TICKS) continue;
      peer.world.count("payload-pulled");
      for (let i = 0; i < ASKED_PER_TICK; i++) {
        this.asked = peer.nextView(this.asked);
        peer.send(this.asked % peer.replicas, { $case: "payloadQuery", value: want.digest });
      }
    }
  }
}
