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
}

/** Each peer's last offer. One is verified only when it is of use, and one at a time. */
export class Offers {
  private readonly peers = new Map<number, Peer>();
  private verifying = false;

  constructor(
    private readonly env: Env<"offload">,
    private readonly isUseful: (offer: SnapshotCertificate) => boolean,
    private readonly use: (certificate: SnapshotCertificate, from: number) => void,
  ) {}

  receive(from: number, { height, root, signature }: SnapshotCertificate): void {
    const sized = root.length === HASH_BYTES && signature.length <= SIGNATURE_BYTES_MAX;
    if (!sized || height > COUNT_MAX) return this.env.reject(from, "snapshot-offer");
    const peer = this.peers.get(from) ?? { offer: undefined, failures: 0, shunnedUntil: 0 };
    this.peers.set(from, peer);
    if (this.env.ticks < peer.shunnedUntil) return;
    peer.offer = { height, root: copyBytes(root), signature: copyBytes(signature) };
    this.consider();
  }

  /** A snapshot could not be fetched. Faulty peers cannot keep an honest offer from its turn. */
  noteFailure(root: Uint8Array): void {
    for (const peer of this.peers.values()) if (equalBytes(peer.offer?.root, root)) peer.failures++;
  }

  /** Verifies the highest useful offer among those of the peers that have failed least. */
  consider(): void {
    const { env } = this;
    if (this.verifying) return;
    const useful = [];
    for (const [from, peer] of this.peers) {
      const { offer } = peer;
      if (offer && this.isUseful(offer)) useful.push({ from, peer, offer });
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
      } else if (this.isUseful(offer)) this.use(offer, from);
    });
  }
}
