import { type CertificateKind, CERTIFICATES } from "../../../../core/consensus/sbft/safety.js";
import { claimBytes } from "../../../../core/consensus/slotted/claims.js";
import type { Share } from "../../../../crypto/contract.js";
import { equalBytes, NO_BYTES } from "../../../../formats/bytes.js";
import type { PeerMessage } from "../../../../formats/generated/peer.js";
import type { Claim } from "../../../../formats/generated/slotted.js";
import { Random } from "../../random.js";
import type { Behaviour, Puppet, Tactics } from "../behaviour.js";
import { isSbft, isSlotted, unwrap, wrapOwn, wrapShared } from "./messages.js";

/**
 * True equivocation. The leader signs two proposals for a slot, and shows each to part of the
 * cluster. It and its accomplices then back both, and under SBFT it collects shares for both.
 */
export const doubleProposal: Behaviour = {
  name: "double-proposal",
  fits: isSlotted,
  create: (puppet) => new DoubleProposal(puppet),
};

class DoubleProposal implements Tactics {
  private readonly salt: number;
  private readonly rate: number;
  /** The rival digest of each slot that was split. */
  private readonly rivals = new Map<string, Uint8Array>();
  private readonly shares = new Map<string, Share[]>();

  constructor(private readonly puppet: Puppet) {
    this.salt = puppet.pact.word();
    this.rate = puppet.pact.pick([0.1, 0.4, 1]);
  }

  outgoing(to: number, message: PeerMessage): PeerMessage | undefined {
    const { puppet } = this;
    const { instance, body } = unwrap(message);
    if (body?.$case === "prePrepare" && body.value.header) {
      const { header } = body.value;
      const { rival, payload } = this.split(instance, header);
      if (!this.deceived(instance, header).includes(to)) return message;
      puppet.acted();
      const signature = puppet.crypto.sign(this.bytes(instance, "pre-prepare", rival));
      const value = { header: { ...rival, signature }, payload };
      return wrapShared(puppet, instance, { $case: "prePrepare", value });
    }
    if (isSbft(puppet.protocol) || (body?.$case !== "prepare" && body?.$case !== "commit")) {
      return message;
    }
    const hidden = this.rivals.has(nameOf(instance, body.value));
    return hidden && this.deceived(instance, body.value).includes(to) ? undefined : message;
  }

  incoming(from: number, message: PeerMessage): PeerMessage | undefined {
    const { instance, body } = unwrap(message);
    if (body?.$case === "prePrepare" && this.puppet.accomplices.includes(from)) {
      if (body.value.header) this.split(instance, body.value.header);
    } else if (body?.$case === "acceptShares" && body.value.claim) {
      const { claim, fastShare } = body.value;
      this.collect(from, instance, "prepare", claim);
      this.collect(from, instance, "fast", { ...claim, signature: fastShare });
    } else if (body?.$case === "commitShare") {
      this.collect(from, instance, "slow", body.value);
    }
    return message;
  }

  /** The victims that get the rival. Every accomplice works out the same ones. */
  private deceived(instance: number, { view, position }: Claim): number[] {
    const { victims } = this.puppet;
    const random = new Random(this.salt + instance * 7919 + (view % 997) * 104_729 + position);
    if (!random.chance(this.rate)) return [];
    return random.shuffled(victims).slice(0, random.int(1, victims.length));
  }

  /** Makes up the rival of a proposal, and the first time casts every vote for it. */
  private split(instance: number, header: Claim): { rival: Claim; payload: Uint8Array } {
    const { puppet } = this;
    const { hash } = puppet.crypto;
    const payload = equalBytes(header.digest, hash(NO_BYTES)) ? Uint8Array.of(0xff) : NO_BYTES;
    const rival = { ...header, digest: hash(payload), signature: NO_BYTES };
    const name = nameOf(instance, header);
    const deceived = this.deceived(instance, header);
    if (deceived.length > 0 && !this.rivals.has(name)) {
      this.rivals.set(name, rival.digest);
      if (isSbft(puppet.protocol)) this.giveShares(instance, rival);
      else for (const to of deceived) this.giveVotes(to, instance, rival);
    }
    return { rival, payload };
  }

  private giveVotes(to: number, instance: number, value: Claim): void {
    for (const $case of ["prepare", "commit"] as const) {
      this.puppet.send(to, wrapOwn(this.puppet, instance, { $case, value }));
    }
  }

  private giveShares(instance: number, rival: Claim): void {
    const { puppet } = this;
    const signed = (kind: CertificateKind): Claim => {
      const { key, purpose } = CERTIFICATES[kind];
      const signature = puppet.crypto.signShare(key, this.bytes(instance, purpose, rival));
      return { ...rival, signature };
    };
    const value = { claim: signed("prepare"), fastShare: signed("fast").signature };
    const leader = puppet.handles()[instance]?.leader(rival.view) ?? puppet.id;
    for (const message of [
      wrapOwn(puppet, instance, { $case: "acceptShares", value }),
      wrapOwn(puppet, instance, { $case: "commitShare", value: signed("slow") }),
    ]) {
      if (leader === puppet.id) this.incoming(leader, message);
      else puppet.send(leader, message);
    }
  }

  /** The core collects for the proposal that it knows of. This collects for the rival. */
  private collect(from: number, instance: number, kind: CertificateKind, sent: Claim): void {
    const { puppet } = this;
    const name = nameOf(instance, sent);
    if (!equalBytes(this.rivals.get(name), sent.digest)) return;
    const shares = this.shares.get(name + kind) ?? [];
    if (shares.some(({ replica }) => replica === from)) return;
    shares.push({ replica: from, share: sent.signature });
    this.shares.set(name + kind, shares);
    if (shares.length !== (kind === "fast" ? puppet.replicas : puppet.quorum)) return;
    const signature = puppet.crypto.combine(CERTIFICATES[kind].key, shares) ?? NO_BYTES;
    const claim = { ...sent, signature };
    const message =
      kind === "prepare"
        ? wrapOwn(puppet, instance, { $case: "prepare", value: claim })
        : wrapOwn(puppet, instance, { $case: "proof", value: { claim, fast: kind === "fast" } });
    for (const to of this.deceived(instance, sent)) puppet.send(to, message);
  }

  private bytes(id: number, purpose: Parameters<typeof claimBytes>[1], claim: Claim): Uint8Array {
    return claimBytes({ env: this.puppet, id }, purpose, claim);
  }
}

function nameOf(instance: number, { view, position }: Claim): string {
  return `${instance} ${view} ${position} `;
}
