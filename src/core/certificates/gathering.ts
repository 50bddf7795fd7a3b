import type { Share } from "../../crypto/contract.js";
import { provedBytes } from "../../formats/block-proof.js";
import { copyBytes, toKey } from "../../formats/bytes.js";
import type { ExecProof } from "../../formats/generated/client.js";
import { type BlockStatement, sameStatement } from "../../formats/statements.js";
import type { Env } from "../env.js";
import { DivergenceError } from "../events.js";
import type { BlockScheme, Seal } from "./block-schemes.js";
import { QuorumCollector } from "./quorum-collector.js";

/** The clients here that wait for one kind of proof of a block. */
export interface Demand {
  /** All of them would take a proof that this replica has not checked. */
  readonly unchecked: boolean;
  /** Gets undefined if no proof comes. */
  done(proof: ExecProof | undefined, unchecked: boolean): void;
}

/**
 * The shares and proofs of one kind that have come for one block. Nothing is checked without a
 * reason: a client that wants it so or has a doubt, or a statement that differs from this replica's.
 */
export class Gathering {
  /** Checked, and so fit for peers. */
  proof: ExecProof | undefined;
  private own: BlockStatement | undefined;
  private demand: Demand | undefined;
  /** The one share and the one proof that each peer may offer, each kept until the block has run. */
  private readonly shares = new Map<number, ExecProof | undefined>();
  private readonly offers = new Map<number, ExecProof | undefined>();
  /** The shares on this replica's own statement, as they came. */
  private readonly agreeing: Share[] = [];
  /** Those who signed another, and are owed the proof that shows them to have diverged. */
  private dissenters: number[] = [];
  private pools: Map<string, QuorumCollector<Seal>> | undefined;
  /** The shares of the unchecked proof. */
  private passed: readonly Share[] | undefined;
  private checking = false;
  private doubted = false;
  private late = false;

  /** `suspects` have sent a bad share, for any block. Theirs go into no unchecked proof. */
  constructor(
    private readonly env: Env<"network">,
    private readonly scheme: BlockScheme,
    private readonly suspects: Set<number>,
  ) {}

  /** Clients still wait. */
  get wanted(): boolean {
    return this.demand !== undefined;
  }

  /** The block has run here. */
  begin(own: BlockStatement, demand?: Demand): void {
    this.own = own;
    this.demand = demand;
    this.checking = demand?.unchecked === false;
    for (const [from, share] of this.shares) if (share) this.sort(own, from, share);
    for (const [from, proof] of this.offers) if (proof) this.consider(own, from, proof);
  }

  onShare(from: number, share: ExecProof): void {
    if (this.shares.has(from)) return;
    if (this.own) this.sort(this.own, from, share);
    else this.shares.set(from, share);
  }

  onProof(from: number, proof: ExecProof): void {
    if (this.offers.has(from)) return;
    if (this.own) this.consider(this.own, from, proof);
    else this.offers.set(from, proof);
  }

  /** The shares that were expected have not come, so those of suspects are worth a check. */
  onLate(): void {
    this.late = true;
    if (this.own) this.passOn(this.own);
  }

  /** A client says that the unchecked proof is bad. Finds out, once, whose fault that is. */
  onDoubt(): void {
    const { own, passed } = this;
    if (!own || !passed || this.doubted) return;
    this.doubted = true;
    this.env.count("proof-doubted");
    this.scheme.combine(this.bytesOf(own), passed, (seal, culprits) => {
      if (seal) this.proved(own, { ...own, ...seal });
      for (const replica of culprits) this.blame(replica);
    });
  }

  giveUp(): void {
    this.answer(undefined, false);
  }

  private sort(own: BlockStatement, from: number, share: ExecProof): void {
    this.shares.set(from, undefined);
    if (sameStatement(own, share)) {
      if (this.proof) return;
      this.agreeing.push({ replica: from, share: share.signature });
      if (this.checking) this.pool(own, own, from, share.signature);
      return this.passOn(own);
    }
    this.dissenters.push(from);
    if (this.proof) return this.tellDissenters(this.proof);
    this.pool(own, share, from, share.signature);
    this.check(own);
  }

  /** Gives the clients an unchecked proof, if they would take one and nothing speaks against it. */
  private passOn(own: BlockStatement): void {
    const { scheme, suspects, agreeing } = this;
    if (!this.demand?.unchecked || this.passed || agreeing.length < scheme.threshold) return;
    const trusted = agreeing.filter(({ replica }) => !suspects.has(replica));
    if (trusted.length < scheme.threshold) {
      if (this.late || !this.expectsEnough()) this.check(own);
      return;
    }
    this.passed = trusted.slice(0, scheme.threshold);
    scheme.assemble(this.passed, (seal) => {
      if (seal) this.answer({ ...own, ...seal }, true);
      else this.check(own);
    });
  }

  /** Whether enough replicas are up that no suspect should be needed. */
  private expectsEnough(): boolean {
    const { env, suspects, scheme } = this;
    let count = 0;
    for (let id = 0; id < env.replicas; id++) if (env.heard(id) && !suspects.has(id)) count++;
    return count >= scheme.threshold;
  }

  private check(own: BlockStatement): void {
    if (this.checking) return;
    this.checking = true;
    for (const { replica, share } of this.agreeing) this.pool(own, own, replica, share);
  }

  private pool(own: BlockStatement, signed: BlockStatement, from: number, share: Uint8Array): void {
    if (this.proof) return;
    const pools = (this.pools ??= new Map<string, QuorumCollector<Seal>>());
    const key = toKey(signed.resultsRoot) + toKey(signed.digest);
    const pool =
      pools.get(key) ??
      new QuorumCollector(this.scheme, copyBytes(this.bytesOf(signed)), {
        proved: (seal) => this.proved(own, { ...signed, ...seal }),
        refused: (replica) => this.blame(replica),
      });
    pools.set(key, pool);
    pool.add(from, share);
  }

  private consider(own: BlockStatement, from: number, proof: ExecProof): void {
    this.offers.set(from, undefined);
    if (this.proof || (sameStatement(own, proof) && !this.demand)) return;
    this.scheme.verify(this.bytesOf(proof), proof, (valid) => {
      if (valid) this.proved(own, proof);
      else this.env.reject(from, "bad-execution-proof");
    });
  }

  private proved(own: BlockStatement, proof: ExecProof): void {
    if (!sameStatement(own, proof)) throw new DivergenceError(own.height);
    if (this.proof) return;
    this.proof = proof;
    this.pools = undefined;
    this.answer(proof, false);
    this.tellDissenters(proof);
  }

  private answer(proof: ExecProof | undefined, unchecked: boolean): void {
    const { demand } = this;
    this.demand = undefined;
    demand?.done(proof, unchecked);
  }

  private tellDissenters(value: ExecProof): void {
    for (const to of this.dissenters)
      this.env.network.send(to, { body: { $case: "execProof", value } });
    this.dissenters = [];
  }

  private blame(replica: number): void {
    this.suspects.add(replica);
    this.env.reject(replica, "bad-execution-share");
  }

  private bytesOf(statement: BlockStatement): Uint8Array {
    return provedBytes(this.env.domain, this.scheme.kind, statement);
  }
}
