import type { Status } from "../../../formats/generated/peer.js";
import type { InstanceHandle } from "../../consensus/instance.js";
import { TICKS_PER_TIMEOUT } from "../../env.js";
import type { Height } from "../../rules/head.js";
import { leaderWindow, type OrderingParts } from "../ordering.js";

const DOUBLINGS_MAX = 6;
/** An owner that has led for this long starts again from the shortest back-off. */
const FORGIVE_TICKS = TICKS_PER_TIMEOUT * 2 ** DOUBLINGS_MAX;

interface Absence {
  /** How often the owner has been replaced lately. */
  count: number;
  replaced: boolean;
  /** When it was replaced, or when it came back. */
  sinceTick: number;
  wishedAtTick: number;
  /**
   * The slot that was owed, and the height of the order, when the owner was first seen to be back.
   * They are fixed, because faulty leaders can keep a replica just behind a mark that moves.
   */
  marks?: { readonly slot: number; readonly height: Height } | undefined;
}

/**
 * D6 (reinstatement): hands an instance back to its owner, once that is healthy and a back-off has
 * passed.
 */
export class Reinstatement {
  private readonly absences = new Map<InstanceHandle, Absence>();
  /** The height of each peer whose last Status said that it votes. */
  private readonly heights = new Map<number, Height>();

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderHandle: InstanceHandle,
    private readonly owed: (handle: InstanceHandle) => number,
  ) {}

  onStatus(from: number, { voting, height }: Status): void {
    if (voting) this.heights.set(from, height as Height);
    else this.heights.delete(from);
  }

  onChanged(handle: InstanceHandle): void {
    const replaced = handle.presentLeader !== handle.id;
    const absence = this.absences.get(handle);
    if (replaced === (absence?.replaced ?? false)) return;
    const count = (absence?.count ?? 0) + (replaced ? 1 : 0);
    this.absences.set(handle, {
      count,
      replaced,
      sinceTick: this.parts.env.ticks,
      wishedAtTick: -Infinity,
    });
  }

  tick(): void {
    const { env, pacemaker } = this.parts;
    for (const [handle, absence] of this.absences) {
      const waitedTicks = env.ticks - absence.sinceTick;
      if (!absence.replaced) {
        if (waitedTicks > FORGIVE_TICKS) this.absences.delete(handle);
        continue;
      }
      if (waitedTicks < TICKS_PER_TIMEOUT * 2 ** Math.min(absence.count - 1, DOUBLINGS_MAX))
        continue;
      if (env.ticks - absence.wishedAtTick < TICKS_PER_TIMEOUT || !this.isReady(handle, absence))
        continue;
      absence.wishedAtTick = env.ticks;
      env.count("reinstatement-wish", handle.id);
      pacemaker.wish(handle, (Math.floor(handle.instance.view / env.replicas) + 1) * env.replicas);
    }
  }

  private isReady(handle: InstanceHandle, absence: Absence): boolean {
    const { settled, certified } = handle.instance;
    const ownerHeight = this.heightOf(handle.id);
    if (!settled || ownerHeight === undefined) {
      absence.marks = undefined;
      return false;
    }
    const owed = this.owed(handle);
    const { slot, height } = (absence.marks ??= {
      slot: owed,
      height: this.parts.progress.heightAt(this.orderHandle.instance.certified),
    });
    return (
      Math.min(slot, owed) <= certified && ownerHeight + leaderWindow(this.parts.env) >= height
    );
  }

  /** Undefined for an owner that is silent, or does not vote. */
  private heightOf(owner: number): Height | undefined {
    const { env, progress } = this.parts;
    if (owner !== env.id) return env.heard(owner) ? this.heights.get(owner) : undefined;
    return env.voting ? progress.head.height : undefined;
  }
}
