import { copyBytes, equalBytes } from "../../../formats/bytes.js";
import { PAYLOAD_BYTES_MAX } from "../../../formats/limits.js";
import { PAYLOAD_WAIT_TICKS, PAYLOADS_PER_QUERY } from "../../sync/fetcher.js";
import { nextPeer } from "../../sync/next-peer.js";
import type { InstanceContext } from "../instance.js";
import { Retry } from "./retry.js";
import type { Slots, SlotState } from "./slots.js";

interface Wanted<Votes> {
  readonly slot: SlotState<Votes>;
  readonly digest: Uint8Array;
}

/** Gets the payloads of slots whose digest is known, from peers other than a silent leader. */
export class Puller<Votes> {
  private readonly retry = new Retry();
  private firstPosition = 0;
  private missingTicks = 0;
  private source: number;

  constructor(
    private readonly context: InstanceContext,
    private readonly slots: Slots<Votes>,
  ) {
    this.source = nextPeer(context.env, context.env.id);
  }

  /** Waits a little at first, since the payload is probably on its way. */
  tick(tip: number): void {
    const wanted = this.wanted(tip);
    const position = wanted[0]?.slot.position ?? 0;
    if (position !== this.firstPosition) {
      this.retry.reset();
      this.retry.hurry();
      this.missingTicks = 0;
    }
    this.firstPosition = position;
    if (position === 0 || ++this.missingTicks < PAYLOAD_WAIT_TICKS || !this.retry.tick()) return;
    // Perhaps only one correct replica holds it, so each attempt asks twice as many.
    const { env } = this.context;
    const asked = new Set<number>();
    while (asked.size < 2 ** (this.retry.attempts - 1)) {
      if (this.retry.attempts > 1) this.source = nextPeer(env, this.source);
      if (asked.has(this.source)) break;
      asked.add(this.source);
      this.ask(this.source, wanted);
    }
  }

  /** Asks at once. `holderOf` names a replica that probably has a digest's payload. */
  pull(tip: number, holderOf: (digest: Uint8Array) => number | undefined): void {
    const wanted = this.wanted(tip);
    const holder = wanted[0] && holderOf(wanted[0].digest);
    if (holder === undefined || holder === this.context.env.id) return;
    this.source = holder;
    this.ask(holder, wanted);
  }

  onPayloads(from: number, payloads: readonly Uint8Array[], tip: number): void {
    const { env, id } = this.context;
    const wanted = this.wanted(tip);
    if (wanted.length === 0) return;
    for (const payload of payloads.slice(0, PAYLOADS_PER_QUERY)) {
      if (payload.length > PAYLOAD_BYTES_MAX) continue;
      const digest = env.crypto.hash(payload);
      for (const { slot } of wanted.filter((one) => equalBytes(one.digest, digest))) {
        slot.held = { digest, payload: copyBytes(payload) };
        this.source = from;
        env.count("payload-pulled", id);
      }
    }
  }

  private wanted(tip: number): Wanted<Votes>[] {
    const { chain, env } = this.context;
    const wanted: Wanted<Votes>[] = [];
    for (let at = chain.committed + 1; at <= tip + env.rules.pipelineDepth; at++) {
      const slot = this.slots.at(at);
      const digest = slot && this.slots.missing(slot);
      if (slot && digest) wanted.push({ slot, digest });
    }
    return wanted.slice(0, PAYLOADS_PER_QUERY);
  }

  private ask(peer: number, wanted: readonly Wanted<Votes>[]): void {
    const positions = wanted.map(({ slot }) => slot.position);
    const digests = wanted.map(({ digest }) => digest);
    this.context.send(peer, { $case: "payloadsQuery", value: { positions, digests } });
  }
}
