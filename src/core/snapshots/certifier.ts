import type { SnapshotShare } from "../../formats/generated/snapshot.js";
import { QuorumCollector } from "../certificates/quorum-collector.js";
import { thresholdScheme } from "../certificates/schemes.js";
import type { Env } from "../env.js";
import { SIGNATURE_BYTES_MAX, snapshotBytes } from "../rules/manifest.js";
import { worthKeeping } from "./schedule.js";
import { send } from "./send.js";
import type { SnapshotWriter, Written } from "./writer.js";

interface Candidate extends Written {
  own: Uint8Array | undefined;
  readonly shares: QuorumCollector<Uint8Array>;
}

/** Of each peer's shares on snapshots that this replica has not begun, the last so many are kept. */
const UNBEGUN_SHARES_MAX = 8;

/**
 * Collects f + 1 execution shares on this replica's own snapshots. Shares that come early are kept:
 * by the time a slow replica has written a snapshot, its peers may have forgotten it.
 */
export class Certifier {
  private candidates: Candidate[] = [];
  /** By peer, and then by height in the order in which they came. */
  private readonly early = new Map<number, Map<number, Uint8Array>>();

  constructor(
    private readonly env: Env<"network" | "offload">,
    private readonly writer: Pick<SnapshotWriter, "has">,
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
    for (const [peer, byHeight] of this.early) {
      const share = byHeight.get(written.height);
      if (share) shares.add(peer, share);
    }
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
    if (!candidate) return this.keepEarly(from, height, share);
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

  private keepEarly(from: number, height: number, share: Uint8Array): void {
    const byHeight = this.early.get(from) ?? new Map<number, Uint8Array>();
    this.early.set(from, byHeight.set(height, share));
    const unbegun = [...byHeight.keys()].filter((other) => !this.writer.has(other));
    for (const other of unbegun.slice(0, -UNBEGUN_SHARES_MAX)) byHeight.delete(other);
  }

  private sendShare(to: number, { height, own }: Candidate, asking: boolean): void {
    if (own) send(this.env, to, { $case: "share", value: { height, share: own, asking } });
  }
}
