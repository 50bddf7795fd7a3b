import type { CoreEvent, Step } from "../../core/events.js";
import type { Status } from "../../formats/generated/peer.js";
import type { LinkError, LinkErrorCode } from "../../net/errors.js";
import type { Log } from "../log.js";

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
  readonly steps = new Map<Step, number>([["busy", 0]]);
  readonly commits = new Map<number, number>();
  readonly rejections = new Map<number, number>();
  readonly refusals = new Map<LinkErrorCode, number>();
  readonly phaseCounts = new Map<Phase, number>();
  readonly phaseTotalsMs = new Map<Phase, number>();
  /** Each linked peer's last word about itself. */
  readonly peers = new Map<number, { height: number; voting: boolean }>();
  onPhase: ((phase: Phase, durationMs: number) => void) | undefined;

  constructor(private readonly log: Log) {}

  observe(event: CoreEvent): void {
    switch (event.kind) {
      case "block":
        this.blocks++;
        this.commands += event.commands;
        break;
      case "proposed":
        this.proposals++;
        this.proposedBytes += event.bytes;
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
      case "signer-locked":
        this.signerLocked = true;
        this.log.write("error", "signer locked", {
          next: "This replica serves but no longer votes. See docs/recovery.md.",
        });
        break;
    }
  }

  peerStatus(peer: number, { height, voting }: Status): void {
    this.peers.set(peer, { height, voting });
  }

  peerUp(peer: number): void {
    this.log.limited("info", "peer up", peer, { peer });
  }

  peerDown(peer: number): void {
    this.peers.delete(peer);
    this.log.limited("warn", "peer down", peer, { peer });
  }

  peerTrouble(peer: number, { code, message: detail }: LinkError): void {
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
    if (step === "transfer-started" || step === "transfer-finished" || step === "rejoined") {
      this.log.limited("info", step.replace("-", " "), "", {});
    }
  }
}
