import { copyBytes, equalBytes, HASH_BYTES } from "../../formats/bytes.js";
import type { SnapshotCertificate } from "../../formats/generated/snapshot.js";
import { COUNT_MAX } from "../../formats/limits.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { SIGNATURE_BYTES_MAX, snapshotBytes } from "../rules/manifest.js";

/** A peer that sent a bad certificate is ignored for this long. Each one costs a pairing. */
const SHUN_TICKS = 10 * TICKS_PER_TIMEOUT;

interface Peer {
  offer: SnapshotCertificate | undefined;
  /** Offers of this peer that came to nothing. */
  failures: number;
  shunnedUntil: number;
  /** How old a transfer must be for this peer's offer to take its place. */
  trialTicks: number;
}

/** Each peer's last offer. One is verified only when it is of use, and one at a time. */
export class Offers {
  private readonly peers = new Map<number, Peer>();
  private verifying = false;

  constructor(
    private readonly env: Env<"offload">,
    private readonly isUseful: (offer: SnapshotCertificate, from: number) => boolean,
    private readonly use: (certificate: SnapshotCertificate, from: number) => void,
  ) {}

  receive(from: number, { height, root, signature }: SnapshotCertificate): void {
    const sized = root.length === HASH_BYTES && signature.length <= SIGNATURE_BYTES_MAX;
    if (!sized || height > COUNT_MAX) return this.env.reject(from, "snapshot-offer");
    const peer = this.peers.get(from) ?? {
      offer: undefined,
      failures: 0,
      shunnedUntil: 0,
      trialTicks: TICKS_PER_TIMEOUT,
    };
    this.peers.set(from, peer);
    if (this.env.ticks < peer.shunnedUntil) return;
    peer.offer = { height, root: copyBytes(root), signature: copyBytes(signature) };
    this.consider();
  }

  trialTicks(from: number): number {
    return this.peers.get(from)?.trialTicks ?? Infinity;
  }

  /**
   * A transfer is left for an offer of `from`. Nobody can tell which side is lying, so those who
   * offered the one lose their turn, and `from` must give the next transfer twice as long.
   */
  noteLeft(root: Uint8Array, ageTicks: number, from: number): void {
    for (const [id, peer] of this.peers) {
      if (equalBytes(peer.offer?.root, root)) peer.failures++;
      if (id === from) peer.trialTicks = 2 * Math.max(peer.trialTicks, ageTicks);
    }
  }

  noteFinished(): void {
    for (const peer of this.peers.values()) {
      peer.failures = 0;
      peer.trialTicks = TICKS_PER_TIMEOUT;
    }
  }

  /** Verifies the highest useful offer among those of the peers that have failed least. */
  consider(): void {
    const { env } = this;
    if (this.verifying) return;
    const useful = [];
    for (const [from, peer] of this.peers) {
      const { offer } = peer;
      if (offer && this.isUseful(offer, from)) useful.push({ from, peer, offer });
    }
    const [best] = useful.sort(
      (a, b) => a.peer.failures - b.peer.failures || b.offer.height - a.offer.height,
    );
    if (!best) return;
    const { from, peer, offer } = best;
    const message = snapshotBytes(env.domain, offer);
    const { signature } = offer;
    this.verifying = true;
    env.offload({ kind: "verify-group", key: "execution", message, signature }, (valid) => {
      this.verifying = false;
      if (!valid) {
        env.reject(from, "snapshot-offer");
        peer.offer = undefined;
        peer.failures++;
        peer.shunnedUntil = env.ticks + SHUN_TICKS;
      } else if (this.isUseful(offer, from)) this.use(offer, from);
    });
  }
}
