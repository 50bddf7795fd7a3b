import type { CoreEvent, Step } from "../../core/events.js";
import type { Health } from "../../formats/generated/health.js";
import type { PeerMessage } from "../../formats/generated/peer.js";
import type { LinkError, LinkErrorCode } from "../../net/errors.js";
import type { Log } from "../log.js";
import { Comparisons } from "./comparisons.js";

export const PHASES = ["queue", "commit", "execute", "prove"] as const;
export type Phase = (typeof PHASES)[number];

function bump<Key>(counts: Map<Key, number>, key: Key, by = 1): void {
  counts.set(key, (counts.get(key) ?? 0) + by);
}

/** What has happened since the replica started, in plain numbers that cost the hot path little. */
export class Activity {
  blocks = 0;
  commands = 0;
  proposals = 0;
  proposedBytes = 0;
  viewChanges = 0;
  signerLocked = false;
  /** Since its last block, this replica has proposed or asked for another leader. */
  triedSinceBlock = false;
  /** It is fetching a snapshot. */
  transferring = false;
  readonly comparisons = new Comparisons();
  readonly steps = new Map<Step, number>([["busy", 0]]);
  readonly commits = new Map<number, number>();
  readonly rejections = new Map<number, number>();
  readonly refusals = new Map<LinkErrorCode, number>();
  readonly phaseCounts = new Map<Phase, number>();
  readonly phaseTotalsMs = new Map<Phase, number>();
  /** Each linked peer's last word about itself. */
  readonly peers = new Map<number, { height: number; voting: boolean; health?: Health }>();
  /** Why the last connection with each peer failed, until another opens. */
  readonly failures = new Map<number, LinkError>();
  onPhase: ((phase: Phase, durationMs: number) => void) | undefined;

  constructor(
    private readonly log: Log,
    private readonly replicas: number,
  ) {}

  observe(event: CoreEvent): void {
    switch (event.kind) {
      case "block":
        this.blocks++;
        this.commands += event.commands;
        this.triedSinceBlock = this.transferring = false;
        this.comparisons.onBlock(event);
        break;
      case "proposed":
        this.proposals++;
        this.proposedBytes += event.bytes;
        this.triedSinceBlock = true;
        break;
      case "committed":
        bump(this.commits, event.instance);
        break;
      case "phase":
        bump(this.phaseCounts, event.phase);
        bump(this.phaseTotalsMs, event.phase, event.durationMs);
        this.onPhase?.(event.phase, event.durationMs);
        break;
      case "step":
        this.step(event.step);
        break;
      case "view": {
        const { instance, view, leader } = event;
        if (view === 0) break;
        this.viewChanges++;
        this.log.write("info", "view changed", { instance, view, leader });
        break;
      }
      case "rejected": {
        const { from: peer, reason } = event;
        bump(this.rejections, peer);
        this.log.limited("warn", "peer message rejected", peer, { peer, reason });
        break;
      }
      case "upgraded":
        this.log.write("info", "application upgraded", { height: event.height });
        break;
      case "signer-locked":
        this.signerLocked = true;
        this.log.write("error", "signer locked", {
          next: "This replica serves but no longer votes. See docs/recovery.md.",
        });
        break;
    }
  }

  peerMessage(peer: number, { body }: PeerMessage): void {
    if (body?.$case === "execSig") this.comparisons.onShare(peer, body.value);
    if (body?.$case !== "status") return;
    const { height, voting, health: whole } = body.value;
    const health = whole && {
      ...whole,
      awaited: whole.awaited.slice(0, this.replicas),
      unheard: whole.unheard.slice(0, this.replicas),
      differences: whole.differences.slice(0, this.replicas),
    };
    this.peers.set(peer, { height, voting, health });
    if (health) this.comparisons.onHealth(peer, health);
  }

  peerUp(peer: number): void {
    this.failures.delete(peer);
    this.comparisons.onPeerUp(peer);
    this.log.limited("info", "peer up", peer, { peer });
  }

  peerDown(peer: number): void {
    this.peers.delete(peer);
    this.log.limited("warn", "peer down", peer, { peer });
  }

  peerTrouble(peer: number, error: LinkError): void {
    const { code, message: detail } = error;
    this.failures.set(peer, error);
    if (code === "malformed" || code === "oversized") bump(this.rejections, peer);
    const routine = code === "closed" || code === "unreachable";
    const fields = { peer, code, detail };
    this.log.limited(
      routine ? "info" : "warn",
      "peer connection failed",
      `${peer} ${code}`,
      fields,
    );
  }

  refusal({ code, message: detail }: LinkError, address: string | undefined): void {
    bump(this.refusals, code);
    this.log.limited("warn", "connection refused", code, { address, code, detail });
  }

  clientClosed({ code, message: detail }: LinkError): void {
    if (code === "closed" || code === "unreachable") return;
    bump(this.refusals, code);
    this.log.limited("warn", "client dropped", code, { code, detail });
  }

  private step(step: Step): void {
    bump(this.steps, step);
    if (step === "wish") this.triedSinceBlock = true;
    if (step === "transfer-started") this.transferring = true;
    if (step === "transfer-finished") this.transferring = false;
    if (step === "transfer-started" || step === "transfer-finished" || step === "rejoined") {
      this.log.limited("info", step.replace("-", " "), "", {});
    }
  }
}
