import { copyBytes } from "../../formats/bytes.js";
import type { Wishes } from "../../formats/generated/peer.js";
import { COUNT_MAX } from "../../formats/limits.js";
import { signedBytes } from "../../formats/signed-bytes.js";
import type { Env } from "../env.js";

interface Wish {
  readonly view: number;
  readonly message: Wishes;
  /** When it was last made. */
  atTick: number;
}

function wishBytes(
  env: Pick<Env, "domain">,
  { instances, views }: Pick<Wishes, "instances" | "views">,
): Uint8Array {
  return signedBytes(env.domain, "wishes", ...instances, ...views);
}

/** D9 (dead replicas): one signature covers the wishes for any number of instances. */
export function signWishes(
  env: Pick<Env<"crypto">, "id" | "domain" | "crypto">,
  wishes: ReadonlyMap<number, number>,
): Wishes {
  const lists = { instances: [...wishes.keys()], views: [...wishes.values()] };
  return { sender: env.id, ...lists, signature: env.crypto.sign(wishBytes(env, lists)) };
}

export function wellFormedWishes(env: Env, message: Wishes, instanceCount: number): boolean {
  const { sender, instances, views } = message;
  if (
    sender >= env.replicas ||
    instances.length !== views.length ||
    instances.length > instanceCount
  )
    return false;
  return instances.every((id) => id < instanceCount) && views.every((view) => view < COUNT_MAX);
}

/** Gives a copy that is safe to keep, if the signature is good. */
export function verifyWishes(env: Env<"crypto">, message: Wishes): Wishes | undefined {
  if (!env.crypto.verifyReplica(message.sender, wishBytes(env, message), message.signature))
    return undefined;
  return { ...message, signature: copyBytes(message.signature) };
}

/**
 * R4 (Wish) and R5 (ViewChange) for one instance: each replica's highest wish above the present
 * view.
 */
export class WishTally {
  /** The wishes that opened the last view entered through them. */
  proof: readonly Wishes[] = [];
  private readonly wishes = new Map<number, Wish>();

  get size(): number {
    return this.wishes.size;
  }

  of(replica: number): number {
    return this.wishes.get(replica)?.view ?? 0;
  }

  /** Gives the view to enter, once `needed` replicas wish for it or for a higher one. */
  add(view: number, message: Wishes, needed: number, atTick: number): number | undefined {
    if (view === this.of(message.sender)) this.renew(message.sender, atTick);
    if (view <= this.of(message.sender)) return undefined;
    this.wishes.set(message.sender, { view, message, atTick });
    if (this.wishes.size < needed) return undefined;
    const highest = [...this.wishes.values()].sort((a, b) => b.view - a.view).slice(0, needed);
    this.proof = highest.map((wish) => wish.message);
    return highest.at(-1)?.view;
  }

  renew(replica: number, atTick: number): void {
    const wish = this.wishes.get(replica);
    if (wish) wish.atTick = atTick;
  }

  forgetBefore(tick: number): void {
    for (const [replica, wish] of this.wishes) if (wish.atTick < tick) this.wishes.delete(replica);
  }

  forgetUpTo(view: number): void {
    for (const [replica, wish] of this.wishes) if (wish.view <= view) this.wishes.delete(replica);
  }
}
