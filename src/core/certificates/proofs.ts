import { kindOf, LISTED_SIGNATURE_BYTES, provedBytes } from "../../formats/block-proof.js";
import { copyBytes, HASH_BYTES } from "../../formats/bytes.js";
import type { ExecProof } from "../../formats/generated/client.js";
import type { ExecAsk } from "../../formats/generated/peer.js";
import { PROOF_KINDS, type ProofKind } from "../../formats/proof-kind.js";
import { PROTOCOLS } from "../../formats/protocols.js";
import type { BlockStatement } from "../../formats/statements.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Yardstick } from "../timing/yardstick.js";
import { type BlockScheme, blockSchemes, type Seal } from "./block-schemes.js";
import { type Demand, Gathering } from "./gathering.js";

/** How many blocks on either side of the present one have their shares and proofs kept. */
const HEIGHTS_KEPT = 512;
const SHARE_BYTES_MAX = 96;
/** The least wait before peers are asked for their shares. It grows with the round trip and the load. */
const ASK_MS = 15;
/** After this the client has asked again, and its result is proved in a later block. */
const GIVE_UP_TICKS = 10 * TICKS_PER_TIMEOUT;

export type ByKind<T> = Partial<Record<ProofKind, T>>;

/** One kind of proof of one block: this replica's share, and what it has from the others. */
interface Part {
  readonly scheme: BlockScheme;
  readonly gathering: Gathering;
  /** Who is owed the share. */
  readonly collectors: Set<number>;
  share: ExecProof | undefined;
  signing: boolean;
}

/** Everything known about one block's proofs. */
interface Round {
  /** What this replica's own execution gave. */
  own: BlockStatement | undefined;
  abstains: boolean;
  readonly parts: ByKind<Part>;
}

/** A proof that clients here wait for. */
interface Wait {
  readonly height: number;
  readonly part: Part;
  readonly sinceTick: number;
  waitMs: number;
  askAtMs: number;
}

/**
 * ExecSig and ExecProof: f + 1 replicas' word on a block's results. This signs each kind for those
 * who need it, and asks for what is late. `Gathering` makes the proofs, and checks for divergence.
 */
export class Proofs {
  private readonly schemes: Record<ProofKind, BlockScheme>;
  private readonly rounds = new Map<number, Round>();
  private readonly waits = new Set<Wait>();
  private readonly suspects = new Set<number>();
  /** One timer serves all waits, since nearly every one ends before it is due. */
  private alarmAtMs = Infinity;

  constructor(
    private readonly env: Env<"clock" | "crypto" | "network" | "offload" | "persistThen">,
    private readonly yardstick: Yardstick,
    private height: number,
  ) {
    this.schemes = blockSchemes(env);
  }

  /** Execution goes on from a snapshot. */
  jump(height: number): void {
    this.height = height;
    for (const [held, round] of this.rounds) {
      if (held <= height && (!round.own || held <= height - HEIGHTS_KEPT)) this.rounds.delete(held);
    }
  }

  /** This replica may have signed another statement for the block, and forgotten. It signs none. */
  abstain(height: number): void {
    this.round(height).abstains = true;
  }

  /** `collectors` coordinated requests that wish for each kind. `demands` are of clients here. */
  onBlock(own: BlockStatement, collectors: ByKind<Set<number>>, demands: ByKind<Demand>): void {
    const { height } = own;
    this.height = height;
    this.rounds.delete(height - HEIGHTS_KEPT);
    const round = this.round(height);
    for (const kind of PROOF_KINDS) {
      const [owed, demand] = [collectors[kind], demands[kind]];
      if (!owed && !demand && !round.parts[kind]) continue;
      const part = this.part(round, kind);
      for (const collector of owed ?? []) part.collectors.add(collector);
      if (demand) part.collectors.add(this.env.id);
      part.gathering.begin(own, demand);
      if (part.gathering.wanted) this.await(height, part, owed?.has(this.env.id) === true);
    }
    round.own = own;
    for (const part of Object.values(round.parts)) this.serve(round, part);
  }

  onShare(from: number, received: ExecProof): void {
    const share = this.accept(from, received, 1);
    if (share) this.part(this.round(share.height), kindOf(share)).gathering.onShare(from, share);
  }

  onProof(from: number, received: ExecProof): void {
    const proof = this.accept(from, received, this.env.listedSigners);
    if (proof) this.part(this.round(proof.height), kindOf(proof)).gathering.onProof(from, proof);
  }

  onAsk(from: number, { height, listed }: ExecAsk): void {
    if (!this.keeps(height)) return;
    const round = this.round(height);
    const part = this.part(round, kindOf({ listed: listed && this.env.listedSigners > 0 }));
    const value = part.gathering.proof;
    if (value) return this.env.network.send(from, { body: { $case: "execProof", value } });
    part.collectors.add(from);
    this.serve(round, part);
  }

  /** A client says that an unchecked proof of this block is bad. */
  onDoubt(height: number): void {
    for (const part of Object.values(this.rounds.get(height)?.parts ?? {}))
      part.gathering.onDoubt();
  }

  tick(): void {
    for (const { height, part, sinceTick } of this.waits) {
      const overdue = this.env.ticks - sinceTick >= GIVE_UP_TICKS;
      if (overdue || !this.rounds.has(height)) part.gathering.giveUp();
    }
  }

  private await(height: number, part: Part, collects: boolean): void {
    const { env } = this;
    const waitMs = ASK_MS + 2 * (this.yardstick.tripMs + env.delay.queueingMs);
    const wait = { height, part, sinceTick: env.ticks, waitMs, askAtMs: 0 };
    this.waits.add(wait);
    this.postpone(wait);
    this.setAlarm(wait.askAtMs);
    // Shares go only to a single primary, so a backup that a client has turned to must ask.
    const single = PROTOCOLS[env.protocol].ordering === "single-primary";
    if (single && !collects && !env.delay.overloaded) this.ask(wait);
  }

  /** The next wait is twice as long, or a fifth of a timeout. */
  private postpone(wait: Wait): void {
    const { clock, tuning } = this.env;
    wait.askAtMs = clock.nowMs() + Math.min(wait.waitMs, 2 * tuning.timeoutMs);
    wait.waitMs = Math.max(2 * wait.waitMs, tuning.timeoutMs / 5);
  }

  private setAlarm(atMs: number): void {
    if (atMs >= this.alarmAtMs) return;
    const { clock } = this.env;
    this.alarmAtMs = atMs;
    clock.after(Math.max(0, atMs - clock.nowMs()), () => {
      if (this.alarmAtMs === atMs) this.onAlarm(Math.max(atMs, clock.nowMs()));
    });
  }

  private onAlarm(nowMs: number): void {
    let nextMs = (this.alarmAtMs = Infinity);
    for (const wait of this.waits) {
      if (!wait.part.gathering.wanted) {
        this.waits.delete(wait);
        continue;
      }
      if (wait.askAtMs <= nowMs) {
        this.ask(wait);
        this.postpone(wait);
        wait.part.gathering.onLate();
      }
      nextMs = Math.min(nextMs, wait.askAtMs);
    }
    this.setAlarm(nextMs);
  }

  private ask({ height, part }: Wait): void {
    const value = part.scheme.kind === "listed" ? { height, listed: true } : { height };
    this.env.count("execution-share-asked");
    this.env.network.broadcast({ body: { $case: "execAsk", value } });
  }

  private keeps(height: number): boolean {
    return height > this.height ? height <= this.height + HEIGHTS_KEPT : this.rounds.has(height);
  }

  /** Gives a copy of a well-formed share or proof. A listed one must have this many `signers`. */
  private accept(from: number, received: ExecProof, signers: number): ExecProof | undefined {
    const { height, resultsRoot, digest, signature } = received;
    const ids = this.env.listedSigners > 0 ? received.listed?.ids : undefined;
    const signed = ids
      ? ids.length === signers && signature.length === signers * LISTED_SIGNATURE_BYTES
      : signature.length <= SHARE_BYTES_MAX;
    if (!signed || resultsRoot.length !== HASH_BYTES || digest.length !== HASH_BYTES)
      return void this.env.reject(from, "bad-execution-share");
    if (!this.keeps(height)) return undefined;
    return {
      height,
      resultsRoot: copyBytes(resultsRoot),
      digest: copyBytes(digest),
      signature: copyBytes(signature),
      listed: ids && { ids },
    };
  }

  private round(height: number): Round {
    const round = this.rounds.get(height) ?? { own: undefined, abstains: false, parts: {} };
    this.rounds.set(height, round);
    return round;
  }

  private part({ parts, own }: Round, kind: ProofKind): Part {
    const known = parts[kind];
    if (known) return known;
    const scheme = this.schemes[kind];
    const gathering = new Gathering(this.env, scheme, this.suspects);
    if (own) gathering.begin(own);
    return (parts[kind] = {
      scheme,
      gathering,
      collectors: new Set(),
      share: undefined,
      signing: false,
    });
  }

  /**
   * Signs the block, once for each kind, and gives the share to those who are owed it. The share waits
   * for the block's record in the journal, so that no restart can lead to a second statement for
   * the height.
   */
  private serve(round: Round, part: Part): void {
    const { env } = this;
    const { own } = round;
    const { scheme, collectors, share } = part;
    if (!own || round.abstains || collectors.size === 0) return;
    if (share) {
      for (const to of collectors) {
        if (to !== env.id) env.network.send(to, { body: { $case: "execSig", value: share } });
      }
      if (collectors.has(env.id)) part.gathering.onShare(env.id, share);
      return collectors.clear();
    }
    if (part.signing) return;
    part.signing = true;
    let signed: Seal | undefined;
    let durable = false;
    const release = (): void => {
      if (!signed || !durable) return;
      // It is kept for long, and may lie in a slab of pooled memory.
      part.share = { ...own, ...signed, signature: copyBytes(signed.signature) };
      this.serve(round, part);
    };
    const onDurable = (): void => {
      durable = true;
      release();
    };
    // A proof ends in replies, and leaves the core nothing to wake for.
    env.persistThen(
      () => true,
      onDurable,
      () => {},
    );
    scheme.sign(provedBytes(env.domain, scheme.kind, own), (seal) => {
      signed = seal;
      release();
    });
  }
}
