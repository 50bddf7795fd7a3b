import { RULES } from "../model/world.js";
import type { Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { SlotLog } from "./slot-log.js";
import { ViewChange } from "./view-change.js";

export interface PrimaryLogHooks {
  waiting(): boolean;
  /** Called in the log's order. The payload may be empty. */
  deliver(payload: Uint8Array): void;
  /** Whatever was proposed and is not yet delivered may be lost. */
  viewStarted(): void;
}

/** Plain PBFT with one primary: RCC's coordinating consensus, and Prime's global order. */
export class PrimaryLog {
  private readonly log: SlotLog;
  private readonly views: ViewChange;
  private proposed = 0;
  private handed = 0;
  private fetching = false;

  constructor(
    private readonly peer: Peer,
    id: number,
    private readonly hooks: PrimaryLogHooks,
    signed = false,
  ) {
    this.log = new SlotLog(peer, id, () => this.handOver(), signed);
    this.views = new ViewChange(peer, this.log, {
      waiting: () => this.log.seen > this.log.delivered || hooks.waiting(),
      awaited: () => this.log.view % peer.replicas,
      leaders: () => [peer.id],
      started: (_, { end }) => {
        this.proposed = end;
        hooks.viewStarted();
      },
    });
  }

  canPropose(): boolean {
    const { log, peer } = this;
    const leads = log.voting && log.view % peer.replicas === peer.id;
    return leads && this.proposed < log.delivered + RULES.pipelineDepth;
  }

  propose(payload: Uint8Array): void {
    this.log.propose(++this.proposed, payload);
  }

  receive(from: number, body: Body): void {
    this.views.receive(from, body);
  }

  tick(): void {
    this.views.tick();
  }

  private handOver(): void {
    const next = this.log.decided[this.handed + 1];
    if (!next || this.fetching) return;
    this.fetching = true;
    this.peer.payloads.when(next.digest, (payload) => {
      this.handed++;
      this.hooks.deliver(payload);
      this.fetching = false;
      this.handOver();
    });
  }
}
