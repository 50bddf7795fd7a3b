/**
 * Chained HotStuff with threshold signatures: one leader, one block and one batch in each view.
 *
 * Plain rotation never commits if every third or fourth replica is down. So a block names the next
 * leader, which is the next replica that its proposer has a link to. Safety rests on one vote for
 * each view, and not on who leads.
 */
import { TICKS_PER_TIMEOUT } from "../../../core/env.js";
import type { Share } from "../../../crypto/contract.js";
import { assert, defined } from "../../../formats/assert.js";
import { equalBytes, NO_BYTES, toKey } from "../../../formats/bytes.js";
import { encode } from "../../../formats/codec.js";
import {
  BlockHeader,
  type BlockProposal,
  type BlockVote,
  type Timeout,
} from "../../../formats/generated/lab.js";
import { signedBytes } from "../../../formats/signed-bytes.js";
import { combineMs } from "../model/costs.js";
import { DOMAIN } from "../model/world.js";
import { NO_OP } from "./payloads.js";
import type { Agreement, Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { reachedBy } from "./voters.js";

interface Block {
  readonly view: number;
  readonly hash: Uint8Array;
  readonly batchDigest: Uint8Array;
  readonly parent: Block | undefined;
}

const GENESIS: Block = { view: 0, hash: NO_BYTES, batchDigest: NO_OP, parent: undefined };

function voteBytes(view: number, block: Uint8Array): Uint8Array {
  return signedBytes(DOMAIN, "hotstuff", view, block);
}

function extendsBlock(block: Block | undefined, ancestor: Block): boolean {
  while (block && block.view > ancestor.view) block = block.parent;
  return block === ancestor;
}

export class HotStuff implements Agreement {
  private readonly blocks = new Map<string, Block>([["", GENESIS]]);
  private highest: BlockVote = { view: 0, block: NO_BYTES, signature: NO_BYTES };
  private locked = GENESIS;
  private committed = GENESIS;
  /** This replica votes only above this view. */
  private voted = 0;
  private led = 0;
  private wished = 0;
  private awaited = 0;
  private stalledTicks = 0;
  private timeoutTicks = TICKS_PER_TIMEOUT;
  /** By view and block. */
  private readonly votes = new Map<string, Share[]>();
  private readonly timeouts = new Map<number, number>();
  /** Its own blocks that are neither committed nor left behind. */
  private own: { view: number; payload: Uint8Array }[] = [];

  constructor(private readonly peer: Peer) {}

  receive(from: number, body: Body): void {
    if (body.$case === "block") this.onProposal(body.value);
    else if (body.$case === "blockVote") this.onVote(from, body.value);
    else if (body.$case === "timeout") this.onTimeout(from, body.value);
  }

  /** A batch waits for this replica's turn. */
  propose(): void {}

  linger(): void {
    if (this.peer.id === 0) this.lead(1);
  }

  tick(): void {
    if (++this.stalledTicks < this.peer.timeoutFor(this.awaited, this.timeoutTicks)) return;
    // One that has timed out alone waits for the others, so that views stay together.
    if (this.wished > Math.max(this.voted, this.timedOutTo(this.peer.quorum))) return;
    this.timeoutTicks *= 2;
    this.wish(this.peer.nextView(Math.max(this.voted + 1, this.wished)));
  }

  /** Proposes even with nothing to order, since later blocks are what commit earlier ones. */
  private lead(view: number): void {
    const { peer } = this;
    if (view <= this.led || view <= this.highest.view) return;
    this.led = view;
    const payload = peer.queue.shift() ?? NO_BYTES;
    if (payload.length > 0) this.own.push({ view, payload });
    else peer.world.count("no-op-proposed");
    const header = encode(BlockHeader, {
      view,
      justify: this.highest,
      batchDigest: peer.payloads.store(payload),
      successor: peer.nextView(peer.id) % peer.replicas,
    });
    peer.machine.sync(() => peer.announce({ $case: "block", value: { header, payload } }));
  }

  private onProposal({ header, payload }: BlockProposal): void {
    const { peer } = this;
    const { justify, successor } = BlockHeader.decode(header);
    const certificate = defined(justify, "a block's certificate");
    const hash = peer.payloads.store(header);
    peer.payloads.store(payload);
    this.check(certificate, () =>
      peer.machine.sync(() => this.withBlock(hash, (block) => this.onBlock(block, successor))),
    );
  }

  /** Verifies a quorum certificate on a worker, and keeps it if it is the highest. */
  private check(certificate: BlockVote, done: () => void): void {
    const { machine, world, crypto } = this.peer;
    const { view, block, signature } = certificate;
    if (view <= this.highest.view && equalBytes(block, this.highest.block)) return done();
    machine.offload(world.costs.verifyGroupMs, () => {
      const valid = view === 0 || crypto.verifyGroup("slow", voteBytes(view, block), signature);
      assert(valid, "a quorum certificate verifies");
      if (view > this.highest.view) this.highest = certificate;
      done();
    });
  }

  /** Calls back once the block and all of its ancestors are here. */
  private withBlock(hash: Uint8Array, done: (block: Block) => void): void {
    const key = toKey(hash);
    const known = this.blocks.get(key);
    if (known) return done(known);
    this.peer.payloads.when(hash, (header) => {
      const { view, batchDigest, justify } = BlockHeader.decode(header);
      this.withBlock(justify?.block ?? NO_BYTES, (parent) => {
        const block = this.blocks.get(key) ?? { view, hash, batchDigest, parent };
        this.blocks.set(key, block);
        done(block);
      });
    });
  }

  private onBlock(block: Block, successor: number): void {
    const b2 = block.parent ?? GENESIS;
    const b1 = b2.parent ?? GENESIS;
    const b0 = b1.parent ?? GENESIS;
    const safe = extendsBlock(block, this.locked) || b2.view > this.locked.view;
    if (b1.view > this.locked.view) this.locked = b1;
    if (safe && block.view > this.voted) this.vote(block, successor);
    if (b2.view === b1.view + 1 && b1.view === b0.view + 1) this.commit(b0);
  }

  private vote({ view, hash }: Block, successor: number): void {
    const { peer } = this;
    this.voted = view;
    this.awaited = successor;
    this.stalledTicks = 0;
    this.timeoutTicks = TICKS_PER_TIMEOUT;
    peer.machine.offload(peer.world.costs.signShareMs, () => {
      const signature = peer.crypto.signShare("slow", voteBytes(view, hash));
      peer.send(successor, { $case: "blockVote", value: { view, block: hash, signature } });
    });
  }

  private commit(tip: Block): void {
    const { peer } = this;
    if (tip.view <= this.committed.view) return;
    assert(extendsBlock(tip, this.committed), "a commit extends the last");
    const chain: Block[] = [];
    for (let block = tip; block !== this.committed; block = block.parent as Block)
      chain.unshift(block);
    this.committed = tip;
    for (const { batchDigest } of chain) peer.execution.append([batchDigest]);
    for (const { view, payload } of this.own.filter((own) => own.view <= tip.view)) {
      const digest = peer.world.hash(payload);
      const kept = chain.some(
        (block) => block.view === view && equalBytes(block.batchDigest, digest),
      );
      if (!kept) peer.queue.unshift(payload);
    }
    this.own = this.own.filter(({ view }) => view > tip.view);
  }

  private onVote(from: number, { view, block, signature }: BlockVote): void {
    const { machine, world, crypto, quorum } = this.peer;
    const key = `${view}/${toKey(block)}`;
    const shares = this.votes.get(key) ?? [];
    this.votes.set(key, shares);
    if (shares.length === quorum || shares.push({ replica: from, share: signature }) < quorum)
      return;
    machine.offload(combineMs(world.costs, quorum), () => {
      const combined = defined(crypto.combine("slow", shares), "a quorum certificate");
      this.check({ view, block, signature: combined }, () => this.lead(view + 1));
    });
  }

  private timedOutTo(count: number): number {
    return reachedBy(this.timeouts.values(), count);
  }

  private wish(view: number): void {
    const { peer } = this;
    this.wished = view;
    this.awaited = view % peer.replicas;
    this.stalledTicks = 0;
    peer.world.count("wish");
    peer.announce({
      $case: "timeout",
      value: { view, highest: this.highest, signature: peer.sign() },
    });
  }

  private onTimeout(from: number, { view, highest }: Timeout): void {
    const { peer } = this;
    peer.verify();
    this.check(defined(highest, "a timeout's certificate"), () => {
      this.timeouts.set(from, Math.max(view, this.timeouts.get(from) ?? 0));
      const joined = this.timedOutTo(peer.faults + 1);
      if (joined > Math.max(this.wished, this.voted)) this.wish(joined);
      const opened = this.timedOutTo(peer.quorum);
      this.voted = Math.max(this.voted, opened - 1);
      if (opened > this.voted && opened % peer.replicas === peer.id) this.lead(opened);
    });
  }
}
