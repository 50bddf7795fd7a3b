import { copyBytes, HASH_BYTES, toKey } from "../../formats/bytes.js";
import type { ExecProof } from "../../formats/generated/client.js";
import { PROTOCOLS } from "../../formats/protocols.js";
import { blockBytes, type BlockStatement, sameStatement } from "../../formats/statements.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { DivergenceError } from "../events.js";
import type { Yardstick } from "../timing/yardstick.js";
import { collectExecutionShares } from "./execution-shares.js";
import type { QuorumCollector } from "./quorum-collector.js";

/** How many blocks on either side of the present one have their shares and proofs kept. */
const HEIGHTS_KEPT = 512;
const SIGNATURE_BYTES_MAX = 96;
/** The least wait before peers are asked for their shares. It grows with the round trip and the load. */
const ASK_MS = 15;
/** After this the client has asked again, and its result is proved in a later block. */
const GIVE_UP_TICKS = 10 * TICKS_PER_TIMEOUT;

/** Everything known about one block's proof. */
class Round {
  /** What this replica's own execution gave. */
  own: BlockStatement | undefined;
  share: Uint8Array | undefined;
  /** The share has been asked for, or never will be. */
  signing = false;
  proof: ExecProof | undefined;
  /** This replica tells all the others, so that any that has diverged finds out. */
  announces = false;
  /** Who is owed this replica's share. */
  readonly collectors = new Set<number>();
  /** The one share and the one proof that each peer may offer. */
  readonly shares = new Map<number, ExecProof>();
  readonly offers = new Map<number, ExecProof>();
  readonly pools = new Map<string, QuorumCollector<Uint8Array>>();
}

interface Wanted {
  readonly sinceTick: number;
  readonly done: (proof: ExecProof | undefined) => void;
}

/**
 * ExecSig and ExecProof: f + 1 replicas' word on a block's results, and the check for divergence.
 */
export class Proofs {
  private readonly rounds = new Map<number, Round>();
  private readonly wanted = new Map<number, Wanted>();

  constructor(
    private readonly env: Env<"clock" | "network" | "offload" | "persistThen">,
    private readonly yardstick: Yardstick,
    private height: number,
  ) {}

  /** Execution goes on from a snapshot. */
  jump(height: number): void {
    this.height = height;
    for (const [held, round] of this.rounds) {
      if (held <= height && (!round.own || held <= height - HEIGHTS_KEPT)) this.rounds.delete(held);
    }
  }

  /** This replica may have signed another statement for the block, and forgotten. It signs none. */
  abstain(height: number): void {
    this.round(height).signing = true;
  }

  /** `done` is given if a client here waits for the block. It gets undefined if no proof comes. */
  onBlock(own: BlockStatement, collectors: readonly number[], done?: Wanted["done"]): void {
    const { env } = this;
    this.height = own.height;
    this.rounds.delete(own.height - HEIGHTS_KEPT);
    const round = this.round(own.height);
    round.own = own;
    round.announces = collectors[0] === env.id;
    if (done) {
      this.wanted.set(own.height, { sinceTick: env.ticks, done });
      this.askAfter(own.height, ASK_MS + 2 * (this.yardstick.tripMs + env.delay.queueingMs));
      // Shares go only to a single primary, so a backup that a client has turned to must ask.
      const single = PROTOCOLS[env.protocol].ordering === "single-primary";
      if (single && !collectors.includes(env.id) && !env.delay.overloaded) this.ask(own.height);
    }
    const owed = new Set([...collectors, ...round.collectors, ...(done ? [env.id] : [])]);
    for (const collector of owed) this.owe(round, collector);
    for (const [from, share] of round.shares) this.pool(round, from, share);
    for (const [from, proof] of round.offers) this.consider(round, from, proof);
  }

  onShare(from: number, received: ExecProof): void {
    const share = this.accept(from, received);
    const round = share && this.round(share.height);
    if (!round || round.shares.has(from)) return;
    round.shares.set(from, share);
    this.pool(round, from, share);
  }

  onProof(from: number, received: ExecProof): void {
    const proof = this.accept(from, received);
    const round = proof && this.round(proof.height);
    if (!round || round.offers.has(from)) return;
    round.offers.set(from, proof);
    this.consider(round, from, proof);
  }

  onAsk(from: number, height: number): void {
    const round = this.rounds.get(height);
    if (round?.proof)
      this.env.network.send(from, { body: { $case: "execProof", value: round.proof } });
    else if (round?.own) this.owe(round, from);
    else if (height > this.height && height <= this.height + HEIGHTS_KEPT)
      this.round(height).collectors.add(from);
  }

  tick(): void {
    const { ticks } = this.env;
    for (const [height, wanted] of this.wanted) {
      const waitedTicks = ticks - wanted.sinceTick;
      if (waitedTicks >= GIVE_UP_TICKS || !this.rounds.has(height)) {
        this.wanted.delete(height);
        wanted.done(undefined);
      }
    }
  }

  /** And again after twice as long, or a fifth of a timeout. */
  private askAfter(height: number, waitMs: number): void {
    const { clock, tuning } = this.env;
    clock.after(Math.min(waitMs, 2 * tuning.timeoutMs), () => {
      if (!this.wanted.has(height)) return;
      this.ask(height);
      this.askAfter(height, Math.max(2 * waitMs, tuning.timeoutMs / 5));
    });
  }

  private ask(height: number): void {
    this.env.count("execution-share-asked");
    this.env.network.broadcast({ body: { $case: "execAsk", value: { height } } });
  }

  private accept(
    from: number,
    { height, resultsRoot, digest, signature }: ExecProof,
  ): ExecProof | undefined {
    const sized = resultsRoot.length === HASH_BYTES && digest.length === HASH_BYTES;
    if (!sized || signature.length > SIGNATURE_BYTES_MAX)
      return void this.env.reject(from, "bad-execution-share");
    if (height > this.height + HEIGHTS_KEPT) return undefined;
    if (height <= this.height && !this.rounds.has(height)) return undefined;
    return {
      height,
      resultsRoot: copyBytes(resultsRoot),
      digest: copyBytes(digest),
      signature: copyBytes(signature),
    };
  }

  private round(height: number): Round {
    const round = this.rounds.get(height) ?? new Round();
    this.rounds.set(height, round);
    return round;
  }

  /**
   * Signs the block, once, and gives the share to a collector. The share waits for the block's record
   * in the journal, so that no restart can lead to a second statement for the height.
   */
  private owe(round: Round, collector: number): void {
    const { env } = this;
    const { own, share } = round;
    if (!own) return;
    if (share) {
      const value = { signature: share, ...own };
      if (collector === env.id) this.onShare(env.id, value);
      else env.network.send(collector, { body: { $case: "execSig", value } });
      return;
    }
    round.collectors.add(collector);
    if (round.signing) return;
    round.signing = true;
    let signed: Uint8Array | undefined;
    let durable = false;
    const release = (): void => {
      if (!signed || !durable) return;
      round.share = signed;
      for (const owed of round.collectors) this.owe(round, owed);
      round.collectors.clear();
    };
    const onDurable = (): void => {
      durable = true;
      release();
    };
    // Only a proof makes work, and that wakes the core.
    env.persistThen(
      () => true,
      onDurable,
      () => {},
    );
    const message = blockBytes(env.domain, own);
    env.offload({ kind: "sign-share", key: "execution", message }, (share) => {
      signed = share;
      release();
    });
  }

  private pool(round: Round, from: number, share: ExecProof): void {
    const { own } = round;
    if (!own || round.proof) return;
    // Combining costs a pairing, which agreement with a block that nobody here needs is not worth.
    if (sameStatement(own, share) && !round.announces && !this.wanted.has(own.height)) return;
    const key = toKey(share.resultsRoot) + toKey(share.digest);
    const pool =
      round.pools.get(key) ??
      collectExecutionShares(this.env, blockBytes(this.env.domain, share), (signature) =>
        this.proved(round, own, { ...share, signature }),
      );
    round.pools.set(key, pool);
    pool.add(from, share.signature);
  }

  private consider(round: Round, from: number, proof: ExecProof): void {
    const { env } = this;
    const { own } = round;
    if (!own || round.proof) return;
    if (sameStatement(own, proof) && !this.wanted.has(own.height)) return;
    const message = blockBytes(env.domain, proof);
    env.offload(
      { kind: "verify-group", key: "execution", message, signature: proof.signature },
      (valid) => {
        if (valid) this.proved(round, own, proof);
        else env.reject(from, "bad-execution-proof");
      },
    );
  }

  private proved(round: Round, own: BlockStatement, proof: ExecProof): void {
    if (!sameStatement(own, proof)) throw new DivergenceError(own.height);
    if (round.proof) return;
    round.proof = proof;
    round.shares.clear();
    round.pools.clear();
    this.wanted.get(own.height)?.done(proof);
    this.wanted.delete(own.height);
    if (round.announces) this.env.network.broadcast({ body: { $case: "execProof", value: proof } });
  }
}
