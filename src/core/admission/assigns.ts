import { toKey } from "../../formats/bytes.js";
import type { Signed } from "../../formats/generated/client.js";
import type { AssignQueue } from "../ordering/ordering.js";
import type { GoodAssign } from "../rules/requests.js";
import type { Origin } from "./mempool.js";
import { Shares } from "./shares.js";
import { Turns } from "./turns.js";

export interface PendingAssign extends GoodAssign {
  /**
   * A client of this replica sent it, or one that it replaces, so this replica times the primary.
   */
  local: boolean;
  /** It has kept a request waiting here for too long. */
  overdue: boolean;
  /** What the primary is timed for: this number or a higher one. A later Assign inherits it. */
  awaited: { readonly number: number };
}

/** One session's place in the table, which its later Assigns inherit. */
interface Seat {
  pending: PendingAssign;
  readonly key: string;
  readonly shares: Shares<Seat>;
  proposedInView: number;
}

const LOCAL_MAX = 4096;
const PER_KEY_MAX = LOCAL_MAX / 2;
/** A primary has room for all that each peer may be timing. */
const PER_PEER_MAX = 2 * LOCAL_MAX;

/**
 * The latest Assign of each session that has not been executed yet, oldest first. When the table is
 * full, the key that has used most of it gives way. Keys take turns to be proposed.
 */
export class Assigns implements AssignQueue {
  private readonly seats = new Map<string, Seat>();
  private readonly clients = new Shares<Seat>();
  private readonly peers = new Map<number, Shares<Seat>>();
  /** Those that have not been proposed in `view`. */
  private readonly unproposed = new Turns<Seat>();
  private view = 0;

  get size(): number {
    return this.seats.size;
  }

  of(session: string): PendingAssign | undefined {
    return this.seats.get(session)?.pending;
  }

  *values(): Iterable<PendingAssign> {
    for (const { pending } of this.seats.values()) yield pending;
  }

  /** Gives the pending Assign if this one is new here, or is new from a client. */
  add(good: GoodAssign, origin: Origin): PendingAssign | undefined {
    const old = this.seats.get(good.session);
    const held = old?.pending;
    const { number } = good.assign;
    // A faulty primary could stop the timer by passing on the next Assign ahead of the client.
    const local = origin.kind === "client" || held?.local === true;
    const same = held?.assign.number === number;
    if (held && (held.assign.number > number || (same && held.local === local))) return undefined;
    // A client that waits moves again and again. That must not cost its place, or stop its timer.
    const inherits = held?.local === local;
    const pending = {
      local,
      overdue: false,
      awaited: inherits ? held.awaited : { number },
      ...good,
    };
    const seat = inherits ? old : this.seat(pending, origin);
    if (!seat) return undefined;
    seat.pending = pending;
    seat.proposedInView = same && old ? old.proposedInView : -1;
    this.enqueue(seat);
    return pending;
  }

  take(view: number, countMax: number): Signed[] {
    if (view !== this.view) {
      this.view = view;
      for (const seat of this.seats.values()) this.enqueue(seat);
    }
    const taken: Signed[] = [];
    for (let seat; taken.length < countMax && (seat = this.unproposed.next);) {
      this.unproposed.serve(seat);
      seat.proposedInView = view;
      taken.push(seat.pending.signed);
    }
    return taken;
  }

  onExecuted({ session, assign }: GoodAssign): void {
    const seat = this.seats.get(session);
    if (!seat || assign.number < seat.pending.awaited.number) return;
    const { number } = seat.pending.assign;
    if (assign.number >= number) return this.vacate(seat, true);
    seat.pending.awaited = { number };
    this.seats.delete(session);
    this.seats.set(session, seat);
  }

  remove({ session }: PendingAssign): void {
    const seat = this.seats.get(session);
    if (seat) this.vacate(seat, false);
  }

  /** Finds the session a new seat, in place of any that it has. */
  private seat(pending: PendingAssign, origin: Origin): Seat | undefined {
    const { local, assign, session } = pending;
    const holder = { key: toKey(assign.key), connection: origin.id };
    const shares = local ? this.clients : (this.peers.get(origin.id) ?? new Shares<Seat>());
    if (!local) this.peers.set(origin.id, shares);
    if (local && shares.ofKey(holder.key) >= PER_KEY_MAX) return undefined;
    if (shares.total >= (local ? LOCAL_MAX : PER_PEER_MAX)) {
      const victim = shares.victimFor(holder);
      if (!victim) return undefined;
      this.vacate(victim, false);
    }
    this.remove(pending);
    const seat = { pending, key: holder.key, shares, proposedInView: -1 };
    shares.add(seat, holder, 1);
    this.seats.set(session, seat);
    return seat;
  }

  private enqueue(seat: Seat): void {
    if (seat.proposedInView !== this.view) this.unproposed.add(seat, seat.key, 0);
  }

  private vacate(seat: Seat, served: boolean): void {
    this.seats.delete(seat.pending.session);
    seat.shares.delete(seat, served);
    this.unproposed.delete(seat);
  }
}
