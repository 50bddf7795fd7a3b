import { toKey } from "../../formats/bytes.js";
import type { Signed } from "../../formats/generated/client.js";
import type { AssignQueue } from "../ordering/ordering.js";
import type { GoodAssign } from "../rules/requests.js";
import type { Origin } from "./mempool.js";
import { Quota } from "./quota.js";

export interface PendingAssign extends GoodAssign {
  /**
   * A client of this replica sent it, or one that it replaces, so this replica times the primary.
   */
  local: boolean;
  readonly party: string;
  proposedInView: number;
  /** What the primary is timed for: this number or a higher one. A later Assign inherits it. */
  awaited: { readonly number: number };
}

const LOCAL_MAX = 4096;
const PER_KEY_MAX = LOCAL_MAX / 2;

/** The latest Assign of each session that has not been executed yet, oldest first. */
export class Assigns implements AssignQueue {
  private readonly pending = new Map<string, PendingAssign>();
  private readonly clients = new Quota<string>(PER_KEY_MAX, LOCAL_MAX);
  /** A primary has room for all that each peer may be timing. */
  private readonly peers = new Quota<string>(2 * LOCAL_MAX, Infinity);

  get size(): number {
    return this.pending.size;
  }

  of(session: string): PendingAssign | undefined {
    return this.pending.get(session);
  }

  values(): Iterable<PendingAssign> {
    return this.pending.values();
  }

  /** Gives the pending Assign if this one is new here, or is new from a client. */
  add(good: GoodAssign, origin: Origin): PendingAssign | undefined {
    const held = this.pending.get(good.session);
    // A faulty primary could stop the timer by passing on the next Assign ahead of the client.
    const local = origin.kind === "client" || held?.local === true;
    if (
      held &&
      (held.assign.number > good.assign.number ||
        (held.assign.number === good.assign.number && (held.local || !local)))
    ) {
      return undefined;
    }
    const party = local ? toKey(good.assign.key) : String(origin.id);
    if (!(local ? this.clients : this.peers).take(party, 1)) return undefined;
    // A client that waits moves again and again. That must not cost its place, or stop its timer.
    const inherits = held?.local === local;
    if (inherits) this.quotaOf(held).give(held.party, 1);
    else if (held) this.remove(held);
    const awaited = inherits ? held.awaited : { number: good.assign.number };
    const proposedInView = held?.assign.number === good.assign.number ? held.proposedInView : -1;
    const pending = { local, party, awaited, proposedInView, ...good };
    this.pending.set(good.session, pending);
    return pending;
  }

  take(view: number, countMax: number): Signed[] {
    const taken: Signed[] = [];
    for (const pending of this.pending.values()) {
      if (taken.length >= countMax) break;
      if (pending.proposedInView === view) continue;
      pending.proposedInView = view;
      taken.push(pending.signed);
    }
    return taken;
  }

  onExecuted({ session, assign }: GoodAssign): void {
    const held = this.pending.get(session);
    if (!held || assign.number < held.awaited.number) return;
    if (assign.number >= held.assign.number) return this.remove(held);
    held.awaited = { number: held.assign.number };
    this.pending.delete(session);
    this.pending.set(session, held);
  }

  remove(pending: PendingAssign): void {
    this.pending.delete(pending.session);
    this.quotaOf(pending).give(pending.party, 1);
  }

  private quotaOf({ local }: PendingAssign): Quota<string> {
    return local ? this.clients : this.peers;
  }
}
