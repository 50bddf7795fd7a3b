import type { CryptoJob } from "../../../crypto/contract.js";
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
import type { InstanceContext, KeyedSignature } from "../instance.js";
import { headerTip, type HybsterSafety, promiseClaim, startClaim, voteClaim } from "./claims.js";
import type { Tip, TipProof } from "./safety.js";

type CounterName = keyof typeof Counter;

type Check = Extract<CryptoJob, { kind: "verify-group" | "verify-members" }>;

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

function isLinked({ view, position, previous, digest }: Header): boolean {
  return wellFormed({ view, position, hash: digest }) && previous.length === HASH_BYTES;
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

  /** Whether it could be good, and so takes little room while it waits to be checked. */
  isVote(vote: Tip & AttestedShare): boolean {
    const { share, attestation } = vote;
    // A host can ask its component for either form, but only one of them makes certificates.
    if (!wellFormed(vote) || share.length > 0 !== this.combines) return false;
    return Math.max(share.length, attestation.length) <= SIGNATURE_BYTES_MAX;
  }

  verifyVote(counter: CounterName, issuer: number, vote: Tip & AttestedShare): boolean {
    if (!this.isVote(vote)) return false;
    return this.context.verify(this.attested(issuer, this.claim(counter, vote), vote));
  }

  /** Has the host check votes that have passed `isVote`. */
  verifyVotesLater(
    votes: readonly (readonly [number, Vote])[],
    done: (verdicts: readonly boolean[]) => void,
  ): void {
    const signatures = votes.map(([from, vote]) =>
      this.attested(from, this.claim("vote", vote), vote),
    );
    this.context.env.offload({ kind: "verify-members", key: "signer", signatures }, done);
  }

  /** What `verifyHeader` would check. */
  signatureOf(header: Header): KeyedSignature | undefined {
    const { share, attestation } = header;
    if (!isLinked(header)) return undefined;
    const vote = { share, attestation, ...headerTip(this.context.env.crypto.hash, header) };
    if (!this.isVote(vote)) return undefined;
    return this.attested(this.context.leader(header.view), this.claim("vote", vote), vote);
  }

  /** Gives the header's tip if the leader of its view signed it. */
  verifyHeader(header: Header): Tip | undefined {
    const { share, attestation } = header;
    if (!isLinked(header)) return undefined;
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
    const check = this.checkOf(certificate);
    if (typeof check === "boolean") return check;
    const { crypto } = this.context.env;
    const valid =
      check.kind === "verify-group"
        ? crypto.verifyGroup(check.key, check.message, check.signature)
        : check.signatures.every((s) => crypto.verifySigner(s.replica, s.message, s.signature));
    if (valid) this.lastGood = certificate;
    return valid;
  }

  /** The same, with what is worth it left to the host. `done` may be called at once. */
  verifyCertificateLater(certificate: Certificate, done: (valid: boolean) => void): void {
    const { env } = this.context;
    if (!this.combines && !env.pooled) return done(this.verifyCertificate(certificate));
    const check = this.checkOf(certificate);
    if (typeof check === "boolean") return done(check);
    env.offload(check, (result) => {
      const valid = typeof result === "boolean" ? result : result.every(Boolean);
      if (valid) this.lastGood = certificate;
      done(valid);
      this.context.changed();
    });
  }

  verifyTip(sent: CertifiedTip | undefined): sent is TipProof {
    if (!sent?.certificate) return false;
    const { certificate, headers } = sent;
    const { pipelineDepth } = this.context.env.rules;
    const verify = (header: Header): Tip | undefined => this.verifyHeader(header);
    const continued = this.safety.isCertifiedTip({ certificate, headers }, pipelineDepth, verify);
    return continued && this.verifyCertificate(certificate);
  }

  /** The verdict if it takes no signature work, and otherwise that work. */
  private checkOf(certificate: Certificate): boolean | Check {
    const { start, view, position, hash, signature, signers, attestations } = certificate;
    if (!wellFormed(certificate)) return false;
    if (view === 0 && position === 0) {
      const bare = signature.length + signers.length + attestations.length === 0;
      return !start && bare && equalBytes(hash, this.genesis().hash);
    }
    if (this.combines) {
      if (signers.length + attestations.length > 0) return false;
      const known = this.lastGood;
      const message = this.message(certificate);
      if (known && equalBytes(known.signature, signature))
        return equalBytes(this.message(known), message);
      return { kind: "verify-group", key: "trusted", message, signature };
    }
    return signature.length === 0 && this.checkOfList(certificate);
  }

  private checkOfList(certificate: Certificate): false | Check {
    const { quorum, replicas } = this.context.env;
    const { signers, attestations } = certificate;
    if (signers.length !== quorum || attestations.length !== quorum) return false;
    if (!this.safety.isQuorum(signers, quorum)) return false;
    if (signers.some((signer) => signer >= replicas)) return false;
    const claim = this.claimOf(certificate);
    const signatures = signers.map((signer, i) =>
      this.attested(signer, claim, { share: NO_BYTES, attestation: attestations[i] ?? NO_BYTES }),
    );
    return { kind: "verify-members", key: "signer", signatures };
  }

  private attested(replica: number, claim: Claim, output: AttestedShare): KeyedSignature {
    const message = attestationBytes(this.context.env.domain, replica, claim, output.share);
    return { key: "signer", replica, message, signature: output.attestation };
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
