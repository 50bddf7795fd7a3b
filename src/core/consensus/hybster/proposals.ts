import { detach, equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { Header, Prepare } from "../../../formats/generated/hybster.js";
import { PAYLOAD_BYTES_MAX } from "../../../formats/limits.js";
import { PAYLOAD_WAIT_TICKS } from "../../sync/fetcher.js";
import { nextPeer } from "../../sync/next-peer.js";
import type { InstanceContext } from "../instance.js";
import type { Certifier } from "./certifier.js";
import { compareSlots, type Tip } from "./safety.js";
import type { SafetyState } from "./safety-state.js";

export interface Proposal extends Tip {
  readonly header: Header;
  payload: Uint8Array | undefined;
}

/** Between one pull and the next. */
const PULL_TICKS = 4;

/** The present view's verified proposals that this replica has not voted for or committed yet. */
export class Proposals {
  /** The latest header seen, from this view or an earlier one. */
  latest: Header | undefined;
  private readonly buffered = new Map<number, Proposal>();
  /** The first proposal whose payload is missing, and for how long it has been the first. */
  private awaited: Proposal | undefined;
  private missingTicks = 0;
  private source = -1;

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

  /** Takes a header from anyone, with or without its payload. Gives the proposal if it is new. */
  onPrepare(from: number, { header: received, payload }: Prepare): Proposal | undefined {
    const { env, chain } = this.context;
    const { view, tip } = this.state;
    if (!received || payload.length > PAYLOAD_BYTES_MAX)
      return void env.reject(from, "bad-prepare");
    if (received.view > view || received.position <= chain.committed) return undefined;
    const present = received.view === view;
    const known = present ? this.buffered.get(received.position) : undefined;
    if (known) return void this.offer(known, payload);
    const floor = present ? tip : this.latest;
    if (floor && compareSlots(received, floor) <= 0) return undefined;

    const header = detach(received);
    const verified = this.certifier.verifyHeader(header);
    if (!verified) return void env.reject(from, "bad-header");
    this.announce(header);
    if (!present) return undefined;
    const proposal = { header, payload: undefined, ...verified };
    this.offer(proposal, payload);
    this.buffered.set(header.position, proposal);
    // A replica that is catching up needs the newest: they join what it fetches to the live log.
    if (this.buffered.size > 3 * env.rules.pipelineDepth) {
      this.buffered.delete(Math.min(...this.buffered.keys()));
    }
    return proposal;
  }

  onPayloads(payloads: readonly Uint8Array[]): void {
    const missing = this.missing();
    if (missing.length === 0) return;
    for (const payload of payloads) {
      const digest = this.context.env.crypto.hash(payload);
      for (const proposal of missing) {
        if (!equalBytes(proposal.header.digest, digest)) continue;
        proposal.payload = payload;
        this.context.env.count("payload-pulled", this.context.id);
      }
    }
  }

  /** Commits without fetching if buffered proposals bridge the gap to the highest commit. */
  commitBuffered(): void {
    const { chain } = this.context;
    const goal = this.state.highestCommit;
    if (goal.position <= chain.committed) return;
    const bridge: [Proposal, Uint8Array][] = [];
    let { position, hash } = goal;
    while (!chain.holds({ position, hash })) {
      const proposal = position > chain.committed ? this.buffered.get(position) : undefined;
      if (!proposal?.payload || !equalBytes(proposal.hash, hash)) return;
      bridge.unshift([proposal, proposal.payload]);
      position--;
      hash = proposal.header.previous;
    }
    for (const [{ header }, payload] of bridge) {
      chain.put(header.position, chain.store(payload, header.digest));
      const body = { $case: "prepare", value: { header, payload } } as const;
      this.context.relay({ $case: "hybster", value: { body } }, payload.length);
    }
    chain.commit(goal.position);
  }

  /** Forgets proposals up to `position`. */
  release(position: number): void {
    for (const held of this.buffered.keys()) if (held <= position) this.buffered.delete(held);
  }

  /** D3 (grounds): pulls payloads that the leader has kept from this replica. */
  tick(): void {
    const missing = this.buffered.size > 0 ? this.missing() : [];
    if (missing[0] !== this.awaited) this.missingTicks = 0;
    this.awaited = missing[0];
    const lateTicks = ++this.missingTicks - PAYLOAD_WAIT_TICKS;
    if (!this.awaited || lateTicks < 0 || lateTicks % PULL_TICKS !== 0) return;
    this.source = nextPeer(this.context.env, this.source < 0 ? this.context.env.id : this.source);
    const positions = missing.map((proposal) => proposal.position);
    const digests = missing.map((proposal) => proposal.header.digest);
    const second = lateTicks > 0 ? this.context.leader(this.state.view) : this.source;
    for (const peer of new Set([this.source, second])) {
      if (peer === this.context.env.id) continue;
      this.context.send(peer, { $case: "payloadsQuery", value: { positions, digests } });
    }
  }

  private missing(): Proposal[] {
    return [...this.buffered.values()].filter((proposal) => !proposal.payload);
  }

  private offer(proposal: Proposal, payload: Uint8Array): void {
    if (proposal.payload) return;
    const digest = this.context.env.crypto.hash(payload);
    if (equalBytes(digest, proposal.header.digest)) proposal.payload = payload;
  }
}

/** A header without its payload. */
export function bare(header: Header): Prepare {
  return { header, payload: NO_BYTES };
}
