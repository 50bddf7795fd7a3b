import { copyBytes } from "../../formats/bytes.js";
import type { SnapshotShare } from "../../formats/generated/snapshot.js";
import type { Env } from "../env.js";
import { SIGNATURE_BYTES_MAX, snapshotBytes } from "../rules/manifest.js";
import { worthKeeping } from "./schedule.js";
import { send } from "./send.js";
import type { Written } from "./writer.js";

interface Candidate extends Written {
  own: Uint8Array | undefined;
  readonly shares: Map<number, Uint8Array>;
  /** Replicas whose shares did not verify. Each gets one try. */
  readonly refused: Set<number>;
  combining: boolean;
}

/**
 * Collects f + 1 execution shares on this replica's own snapshots. A share that comes early is
 * dropped, since this replica asks for it when it has the snapshot too.
 */
export class Certifier {
  private candidates: Candidate[] = [];

  constructor(
    private readonly env: Env,
    private readonly certified: (snapshot: Written, signature: Uint8Array) => void,
  ) {}

  add(written: Written): void {
    const { env } = this;
    const candidate: Candidate = {
      own: undefined,
      shares: new Map(),
      refused: new Set(),
      combining: false,
      ...written,
    };
    this.candidates = worthKeeping([...this.candidates, candidate]);
    const message = snapshotBytes(env.domain, written);
    env.offload({ kind: "sign-share", key: "execution", message }, (share) => {
      candidate.own = share;
      candidate.shares.set(env.id, share);
      const value = { height: written.height, share, asking: true };
      env.network.broadcast({
        body: { $case: "snapshot", value: { body: { $case: "share", value } } },
      });
      this.combine(candidate);
    });
  }

  at(height: number): Written | undefined {
    return this.candidates.find((candidate) => candidate.height === height);
  }

  /** Forgets snapshots at or below a height. */
  abandon(height: number): void {
    this.candidates = this.candidates.filter((candidate) => candidate.height > height);
  }

  liveChunks(): Uint8Array[] {
    return this.candidates.flatMap(({ root, manifest }) => [root, ...manifest.chunks]);
  }

  receive(from: number, { height, share, asking }: SnapshotShare): void {
    if (share.length > SIGNATURE_BYTES_MAX) return this.env.reject(from, "snapshot-share");
    const candidate = this.candidates.find((known) => known.height === height);
    if (!candidate) return;
    if (asking) this.sendShare(from, candidate, false);
    if (candidate.shares.has(from) || candidate.refused.has(from)) return;
    candidate.shares.set(from, copyBytes(share));
    this.combine(candidate);
  }

  /** Asks again. A replica whose share was refused may have a certificate that shows why. */
  remind(peer: number, peerHeight: number): void {
    for (const candidate of this.candidates) {
      if (candidate.height > peerHeight || candidate.shares.has(peer)) continue;
      this.sendShare(peer, candidate, true);
    }
  }

  private sendShare(to: number, { height, own }: Candidate, asking: boolean): void {
    if (own) send(this.env, to, { $case: "share", value: { height, share: own, asking } });
  }

  private combine(candidate: Candidate): void {
    const { env } = this;
    if (candidate.combining || candidate.shares.size <= env.faults) return;
    if (!this.candidates.includes(candidate)) return;
    candidate.combining = true;
    const shares = [...candidate.shares]
      .slice(0, env.faults + 1)
      .map(([replica, share]) => ({ replica, share }));
    const message = snapshotBytes(env.domain, candidate);
    env.offload({ kind: "combine-checked", key: "execution", message, shares }, (result) => {
      candidate.combining = false;
      if (!this.candidates.includes(candidate)) return;
      if (result.signature) return this.certified(candidate, result.signature);
      // Nobody is blamed: the snapshot that differs may be this replica's.
      for (const culprit of result.culprits) {
        candidate.shares.delete(culprit);
        candidate.refused.add(culprit);
      }
      if (result.culprits.length > 0) this.combine(candidate);
    });
  }
}
