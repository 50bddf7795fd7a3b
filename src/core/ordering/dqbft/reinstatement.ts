import type { Status } from "../../../wire/generated/peer.js";
import { TICKS_PER_TIMEOUT } from "../../env.js";
import type { Lane } from "../../instances/lane.js";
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
}

/** D6: hands an instance back to its owner, once that is healthy and a back-off has passed. */
export class Reinstatement {
  private readonly absences = new Map<Lane, Absence>();
  private readonly caughtUp = new Set<number>();

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderLane: Lane,
    private readonly owed: (lane: Lane) => number,
  ) {}

  onStatus(from: number, { voting, height }: Status): void {
    if (voting && this.isRecent(height, this.height)) this.caughtUp.add(from);
    else this.caughtUp.delete(from);
  }

  onChanged(lane: Lane): void {
    const replaced = lane.presentLeader !== lane.id;
    const absence = this.absences.get(lane);
    if (replaced === (absence?.replaced ?? false)) return;
    const count = (absence?.count ?? 0) + (replaced ? 1 : 0);
    this.absences.set(lane, {
      count,
      replaced,
      sinceTick: this.parts.env.ticks,
      wishedAtTick: -Infinity,
    });
  }

  tick(): void {
    const { env, pacemaker } = this.parts;
    for (const [lane, absence] of this.absences) {
      const waitedTicks = env.ticks - absence.sinceTick;
      if (!absence.replaced) {
        if (waitedTicks > FORGIVE_TICKS) this.absences.delete(lane);
        continue;
      }
      if (waitedTicks < TICKS_PER_TIMEOUT * 2 ** Math.min(absence.count - 1, DOUBLINGS_MAX))
        continue;
      if (env.ticks - absence.wishedAtTick < TICKS_PER_TIMEOUT || !this.isHealthy(lane.id))
        continue;
      const { settled, certified, view } = lane.instance;
      if (!settled || this.owed(lane) > certified) continue;
      absence.wishedAtTick = env.ticks;
      env.count("reinstatement-wish", lane.id);
      pacemaker.wish(lane, (Math.floor(view / env.replicas) + 1) * env.replicas);
    }
  }

  private get height(): number {
    return this.parts.cursors.position(this.orderLane.id);
  }

  private isHealthy(owner: number): boolean {
    const { env } = this.parts;
    if (owner !== env.id) return env.heard(owner) && this.caughtUp.has(owner);
    return env.voting && this.isRecent(this.height, this.orderLane.instance.certified);
  }

  private isRecent(height: number, latest: number): boolean {
    return height + leaderWindow(this.parts.env) >= latest;
  }
}
