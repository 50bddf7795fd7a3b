import { kindWished } from "../formats/block-proof.js";
import { MIB } from "../formats/limits.js";
import type { Tree } from "../formats/merkle.js";
import type { PendingRequests } from "./admission/pending-requests.js";
import { Shares } from "./admission/shares.js";
import type { Demand } from "./certificates/gathering.js";
import type { ByKind } from "./certificates/proofs.js";
import type { Env } from "./env.js";
import type { Answer, BlockResult } from "./rules/block-result.js";

/** A client that waits for the proof of one answer. */
interface Waiter {
  readonly connection: number;
  readonly request: Uint8Array;
  readonly index: number;
  readonly answer: Answer;
  /** The waiters of its block. It is answered only if it is still among them. */
  readonly company: Set<Waiter>;
}

/** Those who wait for one kind of proof of one block. */
interface Company extends Demand {
  readonly waiters: Set<Waiter>;
  /** The waiters that came while there was plenty of room, and what they hold. */
  readonly unshared: Waiter[];
  unsharedBytes: number;
  unchecked: boolean;
}

/** As much as the largest block holds. */
const HELD_BYTES_MAX = 128 * MIB;
/** So much of that is held without asking whose it is, which would cost as much as the answer. */
const UNSHARED_BYTES_MAX = 8 * MIB;
/** A guess at what a waiter holds besides its results. */
const WAITER_BYTES = 256;

/** Holds the results that clients here wait for, until their block is proved. */
export class Replies {
  private readonly shares = new Shares<Waiter>(() => "idle");
  private unsharedBytes = 0;

  constructor(
    private readonly env: Env<"clock" | "network">,
    private readonly pending: Pick<PendingRequests, "get">,
  ) {}

  get heldBytes(): number {
    return this.shares.total + this.unsharedBytes;
  }

  /**
   * Gives what waits for each kind of proof of the block. When there is no room, the results of the
   * key that has held most are dropped: they are stored in the session, and the client asks again.
   */
  hold({ answers, tree }: BlockResult): ByKind<Demand> {
    const companies: ByKind<Company> = {};
    // A leader may put one request in a block twice. Its client gets the first answer.
    const answered = new Set<string>();
    for (const [index, answer] of answers.entries()) {
      const pending = this.pending.get(answer.id);
      if (pending?.connection === undefined || answered.has(answer.id)) continue;
      answered.add(answer.id);
      const { connection, arrival, wantsChecked } = pending;
      const { signed, digest } = arrival.parsed;
      const kind = kindWished(signed.body, this.env.listedSigners);
      const company = (companies[kind] ??= this.companyFor(tree));
      if (wantsChecked) company.unchecked = false;
      this.seat({ connection, request: digest, index, answer, company: company.waiters }, company);
    }
    return companies;
  }

  private companyFor(tree: Tree): Company {
    const { env } = this;
    const waiters = new Set<Waiter>();
    const sinceMs = env.clock.nowMs();
    const done: Demand["done"] = (proof, unchecked) => {
      for (const waiter of waiters) this.shares.delete(waiter, true);
      this.unsharedBytes -= company.unsharedBytes;
      company.unsharedBytes = 0;
      if (!proof) return;
      env.observe({ kind: "phase", phase: "prove", durationMs: env.clock.nowMs() - sinceMs });
      for (const { connection, request, index, answer } of [...company.unshared, ...waiters]) {
        const { outcome, results, failed } = answer;
        const path = tree.path(index);
        const value = {
          request,
          outcome,
          results,
          failed,
          path,
          proof,
          unchecked: unchecked || undefined,
        };
        env.network.reply(connection, { body: { $case: "reply", value } });
      }
    };
    const company: Company = { waiters, unshared: [], unsharedBytes: 0, unchecked: true, done };
    return company;
  }

  private seat(waiter: Waiter, company: Company): void {
    const { shares } = this;
    const { connection, answer } = waiter;
    const bytes = answer.results.reduce((sum, { length }) => sum + length, WAITER_BYTES);
    // A client's answers keep their order.
    if (company.waiters.size === 0 && this.unsharedBytes + bytes <= UNSHARED_BYTES_MAX) {
      company.unshared.push(waiter);
      company.unsharedBytes += bytes;
      this.unsharedBytes += bytes;
      return;
    }
    const holder = { key: answer.key, connection };
    while (this.heldBytes >= HELD_BYTES_MAX) {
      const victim = shares.victimFor(holder);
      if (!victim) return;
      shares.delete(victim, false);
      victim.company.delete(victim);
    }
    shares.add(waiter, holder, bytes);
    waiter.company.add(waiter);
  }
}
