import type { SnapshotShare } from "../../formats/generated/snapshot.js";
import { QuorumCollector } from "../certificates/quorum-collector.js";
import { thresholdScheme } from "../certificates/schemes.js";
import type { Env } from "../env.js";
import { SIGNATURE_BYTES_MAX, snapshotBytes } from "../rules/manifest.js";
import { worthKeeping } from "./schedule.js";
import { send } from "./send.js";
import type { Written } from "./writer.js";

interface Candidate extends Written {
  own: Uint8Array | undefined;
  readonly shares: QuorumCollector<Uint8Array>;
}

/**
 * Collects f + 1 execution shares on this replica's own snapshots. A share that comes early is
 * dropped, since this replica asks for it when it has the snapshot too.
 */
export class Certifier {
  private candidates: Candidate[] = [];

  constructor(
    private readonly env: Env<"network" | "offload">,
    private readonly certified: (snapshot: Written, signature: Uint8Array) => void,
  ) {}

  add(written: Written): void {
    const { env } = this;
    const message = snapshotBytes(env.domain, written);
    // Nobody is blamed for a share that does not fit: the snapshot that differs may be this
    // replica's.
    const shares = new QuorumCollector(thresholdScheme(env, "execution"), message, {
      proved: (signature) => this.certified(written, signature),
      wanted: () => this.candidates.includes(candidate),
    });
    const candidate: Candidate = { own: undefined, shares, ...written };
    this.candidates = worthKeeping([...this.candidates, candidate]);
    env.offload({ kind: "sign-share", key: "execution", message }, (share) => {
      candidate.own = share;
      const value = { height: written.height, share, asking: true };
      env.network.broadcast({
        body: { $case: "snapshot", value: { body: { $case: "share", value } } },
      });
      shares.add(env.id, share);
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
    candidate.shares.add(from, share);
  }

  /** Asks again. A replica whose share was refused may have a certificate that shows why. */
  remind(peer: number, peerHeight: number): void {
    for (const candidate of this.candidates) {
      if (candidate.height > peerHeight || candidate.shares.shareOf(peer) === "held") continue;
      this.sendShare(peer, candidate, true);
    }
  }

  private sendShare(to: number, { height, own }: Candidate, asking: boolean): void {
    if (own) send(this.env, to, { $case: "share", value: { height, share: own, asking } });
  }
}
