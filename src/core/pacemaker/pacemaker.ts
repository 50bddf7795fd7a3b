import { defined } from "../../formats/assert.js";
import { detach } from "../../formats/bytes.js";
import type { ViewProof, Wishes } from "../../formats/generated/peer.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Stopwatch } from "./stopwatch.js";
import { signWishes, verifyWishes, wellFormedWishes, WishTally } from "./wishes.js";

/**
 * R10 (Timers): a timeout doubles with each failed view after the first, up to 32 times the base.
 */
const DOUBLINGS_MAX = 5;
/** A leader whose link has closed gets this share of a timeout to come back. */
const LOST_LEADER_DIVISOR = 4;

export interface PacemakerHost {
  /** Whether the link to a replica was up and has closed. */
  lost(replica: number): boolean;
  /** Tells every peer where this replica stands, so that those ahead of it can help. */
  announce(): void;
}

/** One instance's view changes, as far as the pacemaker cares. */
class Pace {
  readonly tally = new WishTally();
  view = 0;
  failures = 0;
  /** The last tick at which the view changed or a timer ran to half. */
  troubledAtTick = 0;
}

/**
 * Decides, for every kind of instance, when to leave a view and for which: R4 (Wish) and R5
 * (ViewChange). A wish gives up nothing, so a replica that is alone in its suspicion goes on
 * voting.
 */
export class Pacemaker {
  /** Only instances that have had trouble have an entry. */
  private readonly paces = new Map<number, Pace>();
  private readonly unsent = new Map<number, number>();

  constructor(
    private readonly env: Env<"crypto" | "journal" | "network">,
    private readonly handles: readonly InstanceHandle[],
    private readonly wishesNeeded: number,
    private readonly host: PacemakerHost,
  ) {}

  /**
   * Call once per tick for each thing that a leader owes. At expiry it wishes for another leader.
   * `awaited` is undefined when nothing is. A paused stopwatch keeps what it has counted.
   *
   * `searched` is how far the leader's log is known to leave the thing out. A leader can keep
   * execution lagging on purpose, so no pause excuses one that has added half a window since.
   */
  time(
    stopwatch: Stopwatch,
    handle: InstanceHandle,
    awaited: unknown,
    paused: boolean,
    searched = 0,
  ): "half" | "expired" | undefined {
    const { view, certified } = handle.instance;
    stopwatch.observe(awaited, view, certified);
    const excused = paused && searched <= stopwatch.position + this.env.rules.window / 2;
    if (awaited === undefined || excused) return undefined;
    stopwatch.ticks++;
    const limit = this.timeoutTicks(handle);
    if (stopwatch.ticks < limit && stopwatch.ticks !== limit >>> 1) return undefined;
    this.pace(handle).troubledAtTick = this.env.ticks;
    stopwatch.position = certified;
    if (stopwatch.ticks < limit) return "half";
    stopwatch.ticks = 0;
    this.wish(handle, this.nextView(handle));
    return "expired";
  }

  wish(handle: InstanceHandle, view: number): void {
    this.unsent.set(handle.id, Math.max(view, this.pace(handle).tally.of(this.env.id)));
    this.env.wake();
  }

  /** Sends the wishes made since the last call. */
  advance(): void {
    if (this.unsent.size === 0) return;
    const message = signWishes(this.env, this.unsent);
    for (const instance of this.unsent.keys()) this.env.count("wish", instance);
    this.unsent.clear();
    this.env.network.broadcast({ body: { $case: "wishes", value: message } });
    this.host.announce();
    this.tally(message);
  }

  onWishes(from: number, received: Wishes): void {
    const { env } = this;
    if (!wellFormedWishes(env, received, this.handles.length))
      return env.reject(from, "bad-wishes");
    const isNews = (id: number, i: number): boolean => {
      const handle = this.handle(id);
      const known = this.paces.get(id)?.tally.of(received.sender) ?? 0;
      return (received.views[i] ?? 0) > Math.max(handle.instance.view, known);
    };
    if (!received.instances.some(isNews)) return;
    const message = verifyWishes(env, received);
    if (message) this.tally(message);
    else env.reject(from, "bad-wishes");
  }

  /** R9 (Catch-up): shows a peer the wishes for views that it has not entered. */
  retransmit(to: number, views: readonly number[]): void {
    const wishes = new Set<Wishes>();
    for (const [id, { tally }] of this.paces) {
      if ((views[id] ?? 0) >= this.handle(id).instance.view || wishes.size >= this.env.replicas)
        continue;
      for (const message of tally.proof) wishes.add(message);
    }
    if (wishes.size === 0) return;
    this.env.count("view-proof");
    this.env.network.send(to, { body: { $case: "viewProof", value: { wishes: [...wishes] } } });
  }

  restore(instance: number, { wishes }: ViewProof): void {
    this.pace(this.handle(instance)).tally.proof = detach(wishes);
  }

  /** Persists again the proofs of views that have no certificate to show yet. */
  save(): void {
    for (const [id, { tally }] of this.paces) {
      if (!this.handle(id).instance.settled) this.saveProof(id, tally);
    }
  }

  /** Notes that an instance has moved to another view, by wishes or by a certificate. */
  onView(handle: InstanceHandle): void {
    const pace = this.pace(handle);
    const { view } = handle.instance;
    if (view === pace.view) return;
    pace.view = view;
    pace.failures = Math.min(pace.failures + 1, DOUBLINGS_MAX + 1);
    pace.troubledAtTick = this.env.ticks;
    pace.tally.forgetUpTo(view);
  }

  /** A timeout halves again after each stretch of its own length without trouble. */
  tick(): void {
    for (const [id, pace] of this.paces) {
      if (pace.failures === 0 || !this.handle(id).instance.settled) continue;
      if (this.env.ticks - pace.troubledAtTick < TICKS_PER_TIMEOUT * 2 ** (pace.failures - 1))
        continue;
      pace.failures--;
      pace.troubledAtTick = this.env.ticks;
    }
  }

  /** Without it, peers would reach a restarted replica's view only one timeout at a time. */
  private saveProof(instance: number, { proof }: WishTally): void {
    this.env.journal.append({
      instance,
      body: { $case: "viewProof", value: { wishes: [...proof] } },
    });
  }

  private tally(message: Wishes): void {
    for (const [i, id] of message.instances.entries()) {
      const handle = this.handle(id);
      const wished = message.views[i] ?? 0;
      if (wished <= handle.instance.view) continue;
      this.onView(handle);
      const { tally } = this.pace(handle);
      const view = tally.add(wished, message, this.wishesNeeded);
      if (view !== undefined) {
        // Proofs are large, and peers lose little by climbing one view past a certificate.
        if (!handle.instance.settled) this.saveProof(id, tally);
        handle.instance.enterView(view);
        this.onView(handle);
        handle.changed();
      } else if (this.isAbdication(handle, message.sender) && tally.of(this.env.id) === 0) {
        this.wish(handle, this.nextView(handle));
      }
    }
  }

  /**
   * An instance's first leader may be alone in knowing that it cannot go on, as after a lost disk.
   * A later leader's wish says no such thing: it may be for the first one's return.
   */
  private isAbdication(handle: InstanceHandle, sender: number): boolean {
    return sender === handle.presentLeader && sender === handle.leader(0);
  }

  private timeoutTicks(handle: InstanceHandle): number {
    if (this.host.lost(handle.presentLeader)) return TICKS_PER_TIMEOUT / LOST_LEADER_DIVISOR;
    return TICKS_PER_TIMEOUT * 2 ** Math.max(0, (this.paces.get(handle.id)?.failures ?? 0) - 1);
  }

  /** The first later view whose leader was heard from lately. This replica always was. */
  private nextView(handle: InstanceHandle): number {
    let view = handle.instance.view + 1;
    while (!this.env.heard(handle.leader(view))) view++;
    return view;
  }

  private handle(id: number): InstanceHandle {
    return defined(this.handles[id], "a handle");
  }

  private pace(handle: InstanceHandle): Pace {
    const pace = this.paces.get(handle.id) ?? new Pace();
    this.paces.set(handle.id, pace);
    return pace;
  }
}
