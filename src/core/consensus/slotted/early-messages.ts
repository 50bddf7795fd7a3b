import { equalBytes } from "../../../formats/bytes.js";
import type { Claim } from "../../../formats/generated/slotted.js";
import type { InstanceBody } from "../../sync/sync-host.js";
import type { InstanceContext } from "../instance.js";
import { isWellFormed } from "./claims.js";

/** About what a kept message takes besides its payload. */
const MESSAGE_BYTES = 1024;
/** From one sender: a proposal and two votes for each of some thousands of slots. */
const MESSAGES_MAX = 3 * 4096;

/** A message of the normal case, which is about one slot. */
export interface SlotMessage {
  readonly claim: Claim;
  readonly payload?: Uint8Array;
}

interface Kept {
  readonly position: number;
  readonly bytes: number;
  readonly body: InstanceBody;
}

export function slotMessageOf(message: InstanceBody): SlotMessage | undefined {
  const body =
    message.$case === "pbft" || message.$case === "sbft" ? message.value.body : undefined;
  if (!body || body.$case === "acceptShares" || body.$case === "commitShare") return undefined;
  if (body.$case !== "shared") {
    const claim = body.$case === "proof" ? body.value.claim : body.value;
    return isWellFormed(claim) ? { claim } : undefined;
  }
  const shared = body.value.body;
  if (shared?.$case !== "prePrepare") return undefined;
  const { header, payload } = shared.value;
  return isWellFormed(header) ? { claim: header, payload } : undefined;
}

/**
 * The latest proposals and votes that have come for slots beyond a lagging replica's reach, not yet
 * checked. They join what it fetches to the live log. Without them, a cluster that commits a window
 * of slots while one fetch is under way would stay out of reach for ever.
 */
export class EarlyMessages {
  /** By sender, in the order of coming. */
  private readonly kept = new Map<number, Set<Kept>>();
  private readonly proposals = new Map<number, SlotMessage & { readonly kept: Kept }>();

  constructor(private readonly context: InstanceContext) {}

  keep(from: number, body: InstanceBody, { claim, payload }: SlotMessage): void {
    const { sync } = this.context;
    const { position, view } = claim;
    if (payload && from !== this.context.leader(view)) return;
    const bytes = MESSAGE_BYTES + (payload?.length ?? 0);
    const own = this.kept.get(from) ?? new Set<Kept>();
    while (own.size >= MESSAGES_MAX || !sync.reserve(from, bytes)) {
      const [oldest] = own;
      if (!oldest) return;
      this.drop(from, own, oldest);
    }
    const kept = { position, bytes, body };
    this.kept.set(from, own.add(kept));
    if (payload) this.proposals.set(position, { claim, payload, kept });
  }

  find(position: number, digest: Uint8Array): Uint8Array | undefined {
    const { claim, payload } = this.proposals.get(position) ?? {};
    if (!payload || !equalBytes(claim?.digest, digest)) return undefined;
    if (equalBytes(this.context.env.crypto.hash(payload), digest)) return payload;
    this.proposals.delete(position);
    return undefined;
  }

  /** Hands over each sender's messages, as far as the first that is still beyond `reach`. */
  release(
    reach: (payloadBytes: number) => number,
    receive: (from: number, body: InstanceBody) => void,
  ): void {
    for (const [from, own] of this.kept) {
      for (const kept of own) {
        if (kept.position > reach(kept.bytes - MESSAGE_BYTES)) break;
        this.drop(from, own, kept);
        receive(from, kept.body);
      }
    }
  }

  private drop(from: number, own: Set<Kept>, kept: Kept): void {
    own.delete(kept);
    if (own.size === 0) this.kept.delete(from);
    this.context.sync.reserve(from, -kept.bytes);
    if (this.proposals.get(kept.position)?.kept === kept) this.proposals.delete(kept.position);
  }
}
