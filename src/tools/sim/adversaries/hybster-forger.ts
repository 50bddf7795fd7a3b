/** Builds Hybster's signed objects by hand, with nothing but ThreshSign's interface. */
import { combinesVotes } from "../../../core/consensus/hybster/certifier.js";
import { promiseClaim, startClaim, voteClaim } from "../../../core/consensus/hybster/claims.js";
import type { Tip } from "../../../core/consensus/hybster/safety.js";
import { NO_BYTES } from "../../../formats/bytes.js";
import { entryHash, type Point } from "../../../formats/entry-hash.js";
import type {
  Certificate,
  Header,
  HybsterMessage,
  ViewPromise,
  Vote,
} from "../../../formats/generated/hybster.js";
import type { PeerMessage } from "../../../formats/generated/peer.js";
import { PROTOCOLS } from "../../../formats/protocols.js";
import { signedBytes } from "../../../formats/signed-bytes.js";
import type { Puppet } from "./behaviour.js";

export type HybsterBody = NonNullable<HybsterMessage["body"]>;

export function hybsterIn({
  body,
}: PeerMessage): { instance: number; body: HybsterBody } | undefined {
  if (body?.$case !== "instance" || body.value.body?.$case !== "hybster") return undefined;
  const inner = body.value.body.value.body;
  return inner && { instance: body.value.instance, body: inner };
}

/** Where the signer refuses, the result carries worthless signatures of the right size. */
export class HybsterForger {
  private readonly combines: boolean;

  constructor(
    private readonly puppet: Puppet,
    private readonly instance: number,
  ) {
    const linear = PROTOCOLS[puppet.protocol].instance === "linear-hybster";
    this.combines = combinesVotes(linear, puppet);
  }

  message(body: HybsterBody): PeerMessage {
    const value = { instance: this.instance, body: { $case: "hybster", value: { body } } } as const;
    return { body: { $case: "instance", value } };
  }

  genesis(): Certificate {
    const hash = this.puppet.crypto.hash(signedBytes(this.puppet.domain, "genesis", this.instance));
    return { ...this.certificate(false, { view: 0, position: 0, hash }, []), signature: NO_BYTES };
  }

  vote(start: boolean, { view, position, hash }: Tip, done: (vote: Vote) => void): void {
    const { crypto, signer } = this.puppet;
    const tip = { view, position, hash };
    const claim = start
      ? startClaim(crypto.hash, this.instance, tip)
      : voteClaim(this.instance, tip);
    signer?.share(claim, this.combines, (result) =>
      done({ ...tip, ...(typeof result === "string" ? this.worthless() : result) }),
    );
  }

  /** A header for the entry after `parent`, which no signer has seen. */
  unsigned(view: number, parent: Point, payload: Uint8Array): Header & Tip {
    const { hash } = this.puppet.crypto;
    const [position, previous, digest] = [parent.position + 1, parent.hash, hash(payload)];
    const entry = entryHash(hash, previous, position, digest);
    return { view, position, previous, digest, hash: entry, ...this.worthless() };
  }

  header(
    view: number,
    parent: Point,
    payload: Uint8Array,
    done: (header: Header & Tip) => void,
  ): void {
    const header = this.unsigned(view, parent, payload);
    this.vote(false, header, (vote) => done({ ...header, ...vote }));
  }

  /** Never calls back if the counter is past the view. */
  promise(view: number, done: (promise: ViewPromise) => void): void {
    this.puppet.signer?.continue(promiseClaim(this.instance, view), (result) => {
      if (typeof result === "string") return;
      const { old, lastShare, signature } = result;
      done({
        ...{ issuer: this.puppet.id, view, signature },
        ...{ oldView: old.view, oldStep: old.step },
        ...{ lastShareView: lastShare.view, lastShareStep: lastShare.step },
      });
    });
  }

  certificate(
    start: boolean,
    { view, position, hash }: Tip,
    votes: readonly (readonly [replica: number, vote: Vote])[],
  ): Certificate {
    const listed = this.combines ? [] : votes;
    const shares = this.combines ? votes.map(([replica, { share }]) => ({ replica, share })) : [];
    return {
      ...{ start, view, position, hash },
      signature: this.puppet.crypto.combine("trusted", shares) ?? NO_BYTES,
      signers: listed.map(([replica]) => replica),
      attestations: listed.map(([, { attestation }]) => attestation),
    };
  }

  private worthless(): Pick<Vote, "share" | "attestation"> {
    const { random } = this.puppet;
    return { share: random.bytes(this.combines ? 96 : 0), attestation: random.bytes(64) };
  }
}
