import { type Delivery, type WantedPayload, wantPayload } from "../../sync/needs.js";
import type { InstanceContext } from "../instance.js";
import type { Slots } from "./slots.js";

/** Gets the payloads of slots whose digest is known. */
export class Puller<Votes> {
  /** Names a replica that says it has the payload of a slot that the present view inherited. */
  holderOf: ((digest: Uint8Array) => number | undefined) | undefined;

  constructor(
    private readonly context: InstanceContext,
    private readonly slots: Slots<Votes>,
  ) {}

  /** As far ahead as a large payload is kept. */
  wanted(tip: number): WantedPayload[] {
    const { chain, env } = this.context;
    const wanted: WantedPayload[] = [];
    const last = Math.min(tip + 2 * env.rules.pipelineDepth, this.slots.highest);
    for (let at = chain.committed + 1; at <= last; at++) {
      const slot = this.slots.at(at);
      // What was accepted is in hand, unless another payload has been decided.
      if (at <= tip && !slot?.decided) continue;
      const digest = slot && this.slots.missing(slot);
      if (digest) wanted.push(wantPayload(at, digest, this.holderOf?.(digest)));
    }
    return wanted;
  }

  onPayloads(delivery: Delivery, tip: number): void {
    const { env, id } = this.context;
    for (const { position, digest } of this.wanted(tip)) {
      const payload = delivery(digest);
      if (!payload) continue;
      this.slots.ensure(position).held = { digest, payload };
      env.count("payload-pulled", id);
    }
  }
}
