import { equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { Header, Prepare } from "../../../formats/generated/hybster.js";
import { PAYLOAD_BYTES_MAX } from "../../../formats/limits.js";
import { type Delivery, type WantedPayload, wantPayload } from "../../sync/needs.js";
import type { InstanceContext } from "../instance.js";
import type { Certifier } from "./certifier.js";
import { compareSlots, type Tip } from "./safety.js";
import type { SafetyState } from "./safety-state.js";

export interface Proposal extends Tip {
  readonly header: Header;
  payload: Uint8Array | undefined;
}

/**
 * A replica that is catching up keeps the newest proposals, which join what it fetches to the live
 * log. They must span all that a quick cluster commits while a distant replica makes one fetch.
 */
const BUFFERED_MAX = 4096;
/** Their payloads take no more than this many pipelines of the largest. */
const PIPELINES_MAX = 3;

/** The present view's verified proposals that this replica has not voted for or committed yet. */
export class Proposals {
  /** The latest header seen, from this view or an earlier one. */
  latest: Header | undefined;
  private readonly buffered = new Map<number, Proposal>();
  private bufferedBytes = 0;

  constructor(
    private readonly context: InstanceContext,
    private readonly certifier: Certifier,
    private readonly state: SafetyState,
  ) {}

  at(position: number): Proposal | undefined {
    return this.buffered.get(position);
  }

  announce(header: Header): void {
    if (!this.latest || compareSlots(header, this.latest) > 0) this.latest = header;
  }

  /** Whether a header is worth a check. */
  isNews(header: Header): boolean {
    const { view, tip } = this.state;
    if (header.view > view || header.position <= this.context.chain.committed) return false;
    if (header.view < view) return !this.latest || compareSlots(header, this.latest) > 0;
    return !this.buffered.has(header.position) && compareSlots(header, tip) > 0;
  }

  /** Takes a header from anyone, with or without its payload. Gives the proposal if it is new. */
  onPrepare(from: number, { header, payload }: Prepare): Proposal | undefined {
    const { env, chain } = this.context;
    const { view } = this.state;
    if (!header || payload.length > PAYLOAD_BYTES_MAX) return void env.reject(from, "bad-prepare");
    const present = header.view === view;
    const known =
      present && header.position > chain.committed && this.buffered.get(header.position);
    if (known) {
      this.offer(known, payload);
      return void this.makeRoom();
    }
    if (!this.isNews(header)) return undefined;

    const verified = this.certifier.verifyHeader(header);
    if (!verified) return void env.reject(from, "bad-header");
    this.announce(header);
    if (!present) return undefined;
    const proposal = { header, payload: undefined, ...verified };
    this.offer(proposal, payload);
    this.buffered.set(header.position, proposal);
    this.makeRoom();
    return proposal;
  }

  /** D3 (grounds): the payloads that the leader has kept from this replica. */
  wanted(): WantedPayload[] {
    return this.missing().map(({ position, header }) => wantPayload(position, header.digest));
  }

  onPayloads(delivery: Delivery): void {
    for (const proposal of this.missing()) {
      const payload = delivery(proposal.header.digest);
      if (!payload) continue;
      this.hold(proposal, payload);
      this.context.env.count("payload-pulled", this.context.id);
    }
    this.makeRoom();
  }

  /** Commits without fetching if buffered proposals bridge the gap to the highest commit. */
  commitBuffered(): void {
    const { chain } = this.context;
    const goal = this.state.highestCommit;
    if (goal.position <= chain.committed) return;
    // A replica that is far behind would otherwise walk all that it holds, for every message.
    if (goal.position > chain.tip && !this.buffered.get(chain.tip + 1)?.payload) return;
    const bridge: [Proposal, Uint8Array][] = [];
    let { position, hash } = goal;
    while (!chain.holds({ position, hash })) {
      const proposal = position > chain.committed ? this.buffered.get(position) : undefined;
      if (!proposal?.payload || !equalBytes(proposal.hash, hash)) return;
      bridge.push([proposal, proposal.payload]);
      position--;
      hash = proposal.header.previous;
    }
    for (const [{ header }, payload] of bridge.reverse()) {
      chain.put(header.position, chain.store(payload, header.digest));
      const body = { $case: "prepare", value: { header, payload } } as const;
      this.context.relay({ $case: "hybster", value: { body } }, payload.length);
    }
    chain.commit(goal.position);
  }

  /** Forgets proposals up to `position`. */
  release(position: number): void {
    for (const held of this.buffered.keys()) if (held <= position) this.drop(held);
  }

  /** Those whose turn is near. The fetcher gets the payloads of others once they are committed. */
  private missing(): Proposal[] {
    if (this.buffered.size === 0) return [];
    const { chain, env } = this.context;
    const first = 1 + Math.max(chain.committed, this.state.started ? this.state.tip.position : 0);
    const missing: Proposal[] = [];
    for (let at = first; at < first + PIPELINES_MAX * env.rules.pipelineDepth; at++) {
      const proposal = this.buffered.get(at);
      if (proposal && !proposal.payload) missing.push(proposal);
    }
    return missing;
  }

  private makeRoom(): void {
    const bytesMax = PIPELINES_MAX * this.context.env.rules.pipelineDepth * PAYLOAD_BYTES_MAX;
    while (this.buffered.size > BUFFERED_MAX || this.bufferedBytes > bytesMax)
      this.drop(Math.min(...this.buffered.keys()));
  }

  private drop(position: number): void {
    this.bufferedBytes -= this.buffered.get(position)?.payload?.length ?? 0;
    this.buffered.delete(position);
  }

  private hold(proposal: Proposal, payload: Uint8Array): void {
    proposal.payload = payload;
    this.bufferedBytes += payload.length;
  }

  private offer(proposal: Proposal, payload: Uint8Array): void {
    if (proposal.payload) return;
    const digest = this.context.env.crypto.hash(payload);
    if (equalBytes(digest, proposal.header.digest)) this.hold(proposal, payload);
  }
}

/** A header without its payload. */
export function bare(header: Header): Prepare {
  return { header, payload: NO_BYTES };
}
