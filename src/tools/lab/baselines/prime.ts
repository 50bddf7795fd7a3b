/**
 * Prime: every replica pre-orders its own batches, and a leader orders matrices of summaries of what
 * is pre-ordered. A leader that orders nothing is replaced by PBFT's view change. The turnaround
 * monitoring that catches a merely slow leader is left out.
 */
import { NO_BYTES } from "../../../formats/bytes.js";
import { encode } from "../../../formats/codec.js";
import { type Acks, Matrix, type Proposal, type Summary } from "../../../formats/generated/lab.js";
import { costMs } from "../model/costs.js";
import { RULES } from "../model/world.js";
import type { Agreement, Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { PrimaryLog } from "./primary-log.js";
import { reachedBy, Voters } from "./voters.js";

interface PreOrder {
  readonly digest: Uint8Array;
  readonly acks: Voters;
  held: boolean;
}

/** A matrix grows with N², so a large cluster spaces them out, to take this share of the leader's link. */
const MATRIX_LINK_SHARE = 1 / 3;

/** Replicas share payload objects, so each matrix is reduced once. */
const eligibleIn = new WeakMap<Uint8Array, number[]>();

export class Prime implements Agreement {
  private readonly order: PrimaryLog;
  /** By origin and position. */
  private readonly slots: (PreOrder | undefined)[][];
  /** By origin: pre-ordered here without gaps, and made eligible by the global order. */
  private readonly fixed: number[];
  private readonly ordered: number[];
  /** Blocks of eligible slots whose digests may not be known yet. */
  private readonly eligible: (readonly [origin: number, position: number])[][] = [];
  private readonly summaries = new Map<number, Summary>();
  private acks: Omit<Acks, "signature"> = { origins: [], positions: [], digests: [] };
  private proposed = 0;
  private summaryStale = false;
  private matrixStale = false;
  private matrixDueMs = 0;

  constructor(private readonly peer: Peer) {
    this.slots = peer.up.map(() => []);
    this.fixed = peer.up.map(() => 0);
    this.ordered = peer.up.map(() => 0);
    const hooks = {
      waiting: () => this.hasUnordered(),
      deliver: (payload: Uint8Array) => this.onMatrix(payload),
      viewStarted: () => (this.matrixStale = true),
    };
    this.order = new PrimaryLog(peer, 0, hooks, true);
  }

  receive(from: number, body: Body): void {
    switch (body.$case) {
      case "preOrder":
        return this.onPreOrder(from, body.value);
      case "acks":
        return this.onAcks(from, body.value);
      case "summary":
        this.peer.verify();
        this.summaries.set(from, body.value);
        this.matrixStale = true;
        return;
      default:
        return this.order.receive(from, body);
    }
  }

  propose(): void {
    const { peer } = this;
    while (
      peer.queue.length > 0 &&
      this.proposed < (this.fixed[peer.id] as number) + RULES.pipelineDepth &&
      this.proposed < (this.ordered[peer.id] as number) + RULES.window
    ) {
      const [position, payload] = [++this.proposed, peer.queue.shift() ?? NO_BYTES];
      const value = { log: peer.id, view: 0, position, payload, signature: peer.sign() };
      peer.machine.sync(() => peer.announce({ $case: "preOrder", value }));
    }
  }

  /** Acknowledgements, summaries and matrices each go out at most once a linger, under one signature. */
  linger(): void {
    const { peer } = this;
    if (this.acks.origins.length > 0) {
      peer.announce({ $case: "acks", value: { ...this.acks, signature: peer.sign() } });
      this.acks = { origins: [], positions: [], digests: [] };
    }
    if (this.summaryStale) {
      this.summaryStale = false;
      const value = { positions: [...this.fixed], signature: peer.sign() };
      peer.announce({ $case: "summary", value });
    }
    const due = this.matrixStale && peer.machine.clockMs >= this.matrixDueMs;
    if (due && this.order.canPropose() && this.hasUnordered()) {
      const matrix = encode(Matrix, { rows: [...this.summaries.values()] });
      const linkMs = (peer.replicas - 1) * matrix.length * peer.world.network.linkMsPerByte;
      this.matrixStale = false;
      this.matrixDueMs = peer.machine.clockMs + linkMs / MATRIX_LINK_SHARE;
      this.order.propose(matrix);
    }
    this.propose();
  }

  tick(): void {
    this.order.tick();
  }

  private slotOf(origin: number, position: number, digest: Uint8Array): PreOrder {
    const slots = this.slots[origin] as (PreOrder | undefined)[];
    return (slots[position] ??= { digest, acks: new Voters(this.peer.replicas), held: false });
  }

  private onPreOrder(origin: number, { position, payload }: Proposal): void {
    const { peer } = this;
    const slot = this.slotOf(origin, position, peer.payloads.store(payload));
    slot.acks.add(origin);
    if (origin === peer.id) return void (slot.held = true);
    peer.verify();
    peer.machine.sync(() => {
      slot.held = true;
      this.acks.origins.push(origin);
      this.acks.positions.push(position);
      this.acks.digests.push(slot.digest);
      this.fix(origin);
    });
  }

  private onAcks(from: number, { origins, positions, digests }: Acks): void {
    const { quorum } = this.peer;
    let useful = false;
    for (const [i, origin] of origins.entries()) {
      const { acks } = this.slotOf(origin, positions[i] as number, digests[i] as Uint8Array);
      if (acks.size >= quorum) continue;
      useful = true;
      if (acks.add(from) && acks.size === quorum) this.fix(origin);
    }
    if (useful) this.peer.verify();
    this.execute();
  }

  private fix(origin: number): void {
    for (;;) {
      const position = (this.fixed[origin] as number) + 1;
      const slot = this.slots[origin]?.[position];
      if (!slot?.held || slot.acks.size < this.peer.quorum) return;
      this.fixed[origin] = position;
      this.summaryStale = true;
    }
  }

  private hasUnordered(): boolean {
    return this.ordered.some((ordered, origin) => {
      let ahead = 0;
      for (const { positions } of this.summaries.values()) {
        if ((positions[origin] as number) > ordered) ahead++;
      }
      return ahead >= this.peer.quorum;
    });
  }

  private onMatrix(payload: Uint8Array): void {
    const { machine, quorum, world } = this.peer;
    // Each row's signature was checked when its summary arrived.
    machine.charge(costMs(world.costs.hash, payload.length));
    let reached = eligibleIn.get(payload);
    if (!reached || payload.length === 0) {
      const { rows } = Matrix.decode(payload);
      const column = (origin: number): number[] => rows.map((row) => row.positions[origin] ?? 0);
      reached = this.ordered.map((_, origin) => reachedBy(column(origin), quorum));
      eligibleIn.set(payload, reached);
    }
    const block: [number, number][] = [];
    for (const [origin, last] of reached.entries()) {
      for (let position = (this.ordered[origin] as number) + 1; position <= last; position++) {
        this.ordered[origin] = position;
        block.push([origin, position]);
      }
    }
    this.eligible.push(block);
    this.execute();
  }

  /** A quorum acknowledged each eligible slot to everyone, so its digest arrives in any case. */
  private execute(): void {
    for (let block = this.eligible[0]; block; block = this.eligible[0]) {
      const digests = block.map(([origin, position]) => this.slots[origin]?.[position]?.digest);
      if (!digests.every((digest) => digest !== undefined)) return;
      this.eligible.shift();
      this.peer.execution.append(digests);
    }
  }
}
