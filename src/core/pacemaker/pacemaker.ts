import { defined } from "../../formats/assert.js";
import { detach } from "../../formats/bytes.js";
import type { ViewProof, Wishes } from "../../formats/generated/peer.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import { signWishes, verifyWishes, wellFormedWishes, WishTally } from "./wishes.js";

/**
 * Turns suspicion into view changes, for every kind of instance: R4 (Wish) and R5 (ViewChange). A
 * wish gives up nothing, so a replica that is alone in its suspicion goes on voting.
 */
export class Pacemaker {
  /** Only instances that have had trouble have an entry. */
  private readonly tallies = new Map<number, WishTally>();
  private readonly unsent = new Map<number, number>();

  constructor(
    private readonly env: Env<"crypto" | "journal" | "network">,
    private readonly handles: readonly InstanceHandle[],
    private readonly wishesNeeded: number,
    /** Tells every peer where this replica stands, so that those ahead of it can help. */
    private readonly announce: () => void,
  ) {}

  /** Wishes for the next leader that was heard from lately. This replica always was. */
  suspect(handle: InstanceHandle): void {
    let view = handle.instance.view + 1;
    while (!this.env.heard(handle.leader(view))) view++;
    this.wish(handle, view);
  }

  wish(handle: InstanceHandle, view: number): void {
    this.unsent.set(handle.id, Math.max(view, this.tallyOf(handle).of(this.env.id)));
    this.env.wake();
  }

  /** Sends the wishes made since the last call. */
  advance(): void {
    if (this.unsent.size === 0) return;
    const message = signWishes(this.env, this.unsent);
    for (const instance of this.unsent.keys()) this.env.count("wish", instance);
    this.unsent.clear();
    this.env.network.broadcast({ body: { $case: "wishes", value: message } });
    this.announce();
    this.tally(message);
  }

  onWishes(from: number, received: Wishes): void {
    const { env } = this;
    if (!wellFormedWishes(env, received, this.handles.length))
      return env.reject(from, "bad-wishes");
    let news = false;
    for (const [i, id] of received.instances.entries()) {
      const [view, tally] = [received.views[i] ?? 0, this.tallies.get(id)];
      news ||= view > Math.max(this.handle(id).instance.view, tally?.of(received.sender) ?? 0);
      if (from === received.sender) tally?.renew(from, env.ticks);
    }
    if (!news) return;
    const message = verifyWishes(env, received);
    if (message) this.tally(message);
    else env.reject(from, "bad-wishes");
  }

  /** R9 (Catch-up): shows a peer the wishes for views that it has not entered. */
  retransmit(to: number, views: readonly number[]): void {
    const wishes = new Set<Wishes>();
    for (const [id, tally] of this.tallies) {
      if ((views[id] ?? 0) >= this.handle(id).instance.view || wishes.size >= this.env.replicas)
        continue;
      for (const message of tally.proof) wishes.add(message);
    }
    if (wishes.size === 0) return;
    this.env.count("view-proof");
    this.env.network.send(to, { body: { $case: "viewProof", value: { wishes: [...wishes] } } });
  }

  restore(instance: number, { wishes }: ViewProof): void {
    this.tallyOf(this.handle(instance)).proof = detach(wishes);
  }

  /** Persists again the proofs of views that have no certificate to show yet. */
  save(): void {
    for (const [id, tally] of this.tallies) {
      if (!this.handle(id).instance.settled) this.saveProof(id, tally);
    }
  }

  /**
   * Forgets wishes that have not been repeated. Otherwise the passing doubts of hours would add up
   * to a quorum against a sound leader.
   */
  expire(lifeTicks: (handle: InstanceHandle) => number): void {
    for (const [id, tally] of this.tallies) {
      const handle = this.handle(id);
      if (tally.size > 0 && handle.instance.settled)
        tally.forgetBefore(this.env.ticks - lifeTicks(handle));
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
      const { view: present, settled } = handle.instance;
      if (wished <= present) continue;
      const tally = this.tallyOf(handle);
      tally.forgetUpTo(present);
      const view = tally.add(wished, message, this.wishesNeeded, this.env.ticks);
      if (view !== undefined) {
        // Proofs are large, and peers lose little by climbing one view past a certificate.
        if (!settled || view > present + 1) this.saveProof(id, tally);
        handle.instance.enterView(view);
        tally.forgetUpTo(view);
        handle.changed();
      } else if (this.isAbdication(handle, message.sender) && tally.of(this.env.id) === 0) {
        this.suspect(handle);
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

  private handle(id: number): InstanceHandle {
    return defined(this.handles[id], "a handle");
  }

  private tallyOf({ id }: InstanceHandle): WishTally {
    const tally = this.tallies.get(id) ?? new WishTally();
    this.tallies.set(id, tally);
    return tally;
  }
}
