import { assert, defined } from "../../../formats/assert.js";
import { equalBytes, HASH_BYTES, NO_BYTES } from "../../../formats/bytes.js";
import type { Rules } from "../../../formats/cluster/configuration.js";
import { genesisHash } from "../../../formats/entry-hash.js";
import type {
  Certificate,
  CertifiedTip,
  Header,
  ViewPromise,
  Vote,
} from "../../../formats/generated/hybster.js";
import { COUNT_MAX } from "../../../formats/limits.js";
import {
  attestationBytes,
  type AttestedShare,
  type Claim,
  continuingBytes,
  type Counter,
  shareBytes,
} from "../../../trusted/contract.js";
import type { InstanceContext } from "../instance.js";
import { headerTip, type HybsterSafety, promiseClaim, startClaim, voteClaim } from "./claims.js";
import type { Tip, TipProof } from "./safety.js";

type CounterName = keyof typeof Counter;

/** That of a BLS signature. */
const SIGNATURE_BYTES_MAX = 96;

/** A few attestations cost less to check than one BLS share costs to make. */
export function combinesVotes(
  linear: boolean,
  { quorum, rules }: { readonly quorum: number; readonly rules: Rules },
): boolean {
  return linear && quorum > rules.listedVotesMax;
}

function wellFormed({ view, position, hash }: Tip): boolean {
  return view < COUNT_MAX && position < COUNT_MAX && hash.length === HASH_BYTES;
}

/**
 * Makes and checks Hybster's signed objects. A certificate combines a quorum's BLS shares, or lists
 * their attestations. Single votes are always checked by attestation.
 */
export class Certifier {
  /** The last certificate that passed. In a view change most replicas send the same one. */
  private lastGood: Certificate | undefined;
  private readonly combines: boolean;

  constructor(
    private readonly context: InstanceContext,
    private readonly safety: HybsterSafety,
    readonly linear: boolean,
  ) {
    this.combines = combinesVotes(linear, context.env);
  }

  genesis(): Certificate {
    const hash = genesisHash(this.context.env, this.context.id);
    return {
      start: false,
      view: 0,
      position: 0,
      hash,
      signature: NO_BYTES,
      signers: [],
      attestations: [],
    };
  }

  /** `done` gets undefined if the component refuses. */
  signVote(tip: Tip, done: (vote: Vote | undefined) => void): void {
    this.sign("vote", tip, done);
  }

  signStart(tip: Tip, done: (vote: Vote | undefined) => void): void {
    this.sign("start", tip, done);
  }

  private sign(counter: CounterName, tip: Tip, done: (vote: Vote | undefined) => void): void {
    const { env } = this.context;
    const claim = this.claim(counter, tip);
    defined(env.signer, "the signer").share(claim, this.combines, (result) => {
      const { view, position, hash } = tip;
      done(typeof result === "string" ? undefined : { view, position, hash, ...result });
      this.context.changed();
    });
  }

  promise(view: number, done: (promise: ViewPromise) => void): void {
    const { env, id } = this.context;
    defined(env.signer, "the signer").continue(promiseClaim(id, view), (result) => {
      if (typeof result === "string") return;
      const { old, lastShare, signature } = result;
      done({
        issuer: env.id,
        view,
        oldView: old.view,
        oldStep: old.step,
        lastShareView: lastShare.view,
        lastShareStep: lastShare.step,
        signature,
      });
      this.context.changed();
    });
  }

  /** Turns a quorum of verified votes for one tip into a certificate. */
  assemble(
    counter: CounterName,
    { view, position, hash }: Tip,
    votes: readonly (readonly [number, AttestedShare])[],
    done: (certificate: Certificate) => void,
  ): void {
    const signers = votes.map(([replica]) => replica);
    assert(this.safety.isQuorum(signers, this.context.env.quorum), "a certificate has a quorum");
    const base = {
      start: counter === "start",
      view,
      position,
      hash,
      signature: NO_BYTES,
      signers: [],
      attestations: [],
    };
    if (!this.combines) {
      const attestations = votes.map(([, vote]) => vote.attestation);
      return done({ ...base, signers, attestations });
    }
    const shares = votes.map(([replica, { share }]) => ({ replica, share }));
    this.context.env.offload({ kind: "combine", key: "trusted", shares }, (signature) => {
      if (signature) done({ ...base, signature });
      this.context.changed();
    });
  }

  verifyVote(counter: CounterName, issuer: number, vote: Tip & AttestedShare): boolean {
    // A host can ask its component for either form, but only one of them makes certificates.
    if (!wellFormed(vote) || vote.share.length > 0 !== this.combines) return false;
    return this.verifyAttestation(issuer, this.claim(counter, vote), vote);
  }

  /** Gives the header's tip if the leader of its view signed it. */
  verifyHeader(header: Header): Tip | undefined {
    const { previous, digest, share, attestation } = header;
    if (previous.length !== HASH_BYTES || digest.length !== HASH_BYTES) return undefined;
    const tip = headerTip(this.context.env.crypto.hash, header);
    const leader = this.context.leader(header.view);
    const isVoteOf = (replica: number): boolean =>
      this.verifyVote("vote", replica, { share, attestation, ...tip });
    return this.safety.isHeader(leader, isVoteOf) ? tip : undefined;
  }

  verifyPromise(promise: ViewPromise): boolean {
    const { env, id } = this.context;
    if (promise.issuer >= env.replicas) return false;
    const bytes = continuingBytes(env.domain, promise.issuer, promiseClaim(id, promise.view), {
      old: { view: promise.oldView, step: promise.oldStep },
      lastShare: { view: promise.lastShareView, step: promise.lastShareStep },
    });
    return env.crypto.verifySigner(promise.issuer, bytes, promise.signature);
  }

  /** Whether it takes no more room than a good one may, so that it can wait to be checked. */
  isSized(certificate: Certificate): boolean {
    const { signature, signers, attestations } = certificate;
    const listedMax = this.combines ? 0 : this.context.env.quorum;
    const signatures = [signature, ...attestations.slice(0, listedMax)];
    return (
      wellFormed(certificate) &&
      Math.max(signers.length, attestations.length) <= listedMax &&
      signatures.every(({ length }) => length <= SIGNATURE_BYTES_MAX)
    );
  }

  verifyCertificate(certificate: Certificate): boolean {
    const { env } = this.context;
    const verdict = this.verifyWithoutPairing(certificate);
    if (verdict !== undefined) return verdict;
    const valid = env.crypto.verifyGroup(
      "trusted",
      this.message(certificate),
      certificate.signature,
    );
    if (valid) this.lastGood = certificate;
    return valid;
  }

  /** The same, with the pairing left to the host. `done` may be called at once. */
  verifyCertificateLater(certificate: Certificate, done: (valid: boolean) => void): void {
    const verdict = this.verifyWithoutPairing(certificate);
    if (verdict !== undefined) return done(verdict);
    const [message, { signature }] = [this.message(certificate), certificate];
    this.context.env.offload(
      { kind: "verify-group", key: "trusted", message, signature },
      (valid) => {
        if (valid) this.lastGood = certificate;
        done(valid);
        this.context.changed();
      },
    );
  }

  verifyTip(sent: CertifiedTip | undefined): sent is TipProof {
    if (!sent?.certificate) return false;
    const { certificate, headers } = sent;
    const { pipelineDepth } = this.context.env.rules;
    const verify = (header: Header): Tip | undefined => this.verifyHeader(header);
    const continued = this.safety.isCertifiedTip({ certificate, headers }, pipelineDepth, verify);
    return continued && this.verifyCertificate(certificate);
  }

  private verifyWithoutPairing(certificate: Certificate): boolean | undefined {
    const { start, view, position, hash, signature, signers, attestations } = certificate;
    if (!wellFormed(certificate)) return false;
    if (view === 0 && position === 0) {
      const bare = signature.length + signers.length + attestations.length === 0;
      return !start && bare && equalBytes(hash, this.genesis().hash);
    }
    if (this.combines) {
      if (signers.length + attestations.length > 0) return false;
      const known = this.lastGood;
      if (!known || !equalBytes(known.signature, signature)) return undefined;
      return equalBytes(this.message(known), this.message(certificate));
    }
    return signature.length === 0 && this.verifyList(certificate);
  }

  private verifyList(certificate: Certificate): boolean {
    const { quorum, replicas } = this.context.env;
    const { signers, attestations } = certificate;
    if (signers.length !== quorum || attestations.length !== quorum) return false;
    if (!this.safety.isQuorum(signers, quorum)) return false;
    const claim = this.claimOf(certificate);
    return signers.every((signer, i) => {
      const vote = { share: NO_BYTES, attestation: attestations[i] ?? NO_BYTES };
      return signer < replicas && this.verifyAttestation(signer, claim, vote);
    });
  }

  private verifyAttestation(issuer: number, claim: Claim, output: AttestedShare): boolean {
    const { crypto, domain } = this.context.env;
    const bytes = attestationBytes(domain, issuer, claim, output.share);
    return crypto.verifySigner(issuer, bytes, output.attestation);
  }

  private message(certificate: Certificate): Uint8Array {
    return shareBytes(this.context.env.domain, this.claimOf(certificate));
  }

  private claimOf(certificate: Certificate): Claim {
    return this.claim(certificate.start ? "start" : "vote", certificate);
  }

  private claim(counter: CounterName, tip: Tip): Claim {
    const { env, id } = this.context;
    if (counter === "vote") return voteClaim(id, tip);
    return startClaim(env.crypto.hash, id, tip, this.safety.startValue(tip));
  }
}
