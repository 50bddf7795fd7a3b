import { KIB } from "../../../formats/limits.js";
import type { InstanceHandle } from "../../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../../env.js";

/** A first probation lasts this long. Each further one lasts twice as long, up to 17 minutes. */
const PROBATION_TICKS = 4 * TICKS_PER_TIMEOUT;
const DOUBLINGS_MAX = 8;
/** An owner that has kept its credit for this many times its last probation starts afresh. */
const FORGIVE_FACTOR = 16;
/** What 0.5 Mbit/s carries in a quarter of a second. */
const SMALL_SLOT_BYTES = 16 * KIB;
/** A slot of twice the size would still commit within a timeout. */
const QUICK_TICKS = TICKS_PER_TIMEOUT / 2;

interface Lapse {
  /** How many probations came before this one. */
  readonly doublings: number;
  untilTick: number;
  /** How many blocks must still run requests of the owner's. */
  blocksLeft: number;
}

/**
 * D5 (probation): which owners the primary trusts to commit a slot that it orders early. An owner
 * loses that credit when it is late or replaced, and earns it back by serving requests on time, for
 * a while. No-ops and junk earn nothing. Every replica keeps this account, so that a new primary
 * knows whom to trust.
 */
export class Credit {
  private readonly lapses = new Map<number, Lapse>();
  /** The largest slot that each owner has committed quickly since it was last late. */
  private readonly provenBytes = new Map<number, number>();
  /** Since when each instance that has a slot in hand has stood at its commit point. */
  private readonly waits = new Map<number, { committed: number; sinceTick: number }>();

  constructor(private readonly env: Env) {}

  isWithheld(owner: number): boolean {
    const lapse = this.lapses.get(owner);
    return lapse !== undefined && (this.env.ticks < lapse.untilTick || lapse.blocksLeft > 0);
  }

  /** A much larger slot than the owner has carried before may take long on its links. */
  covers(owner: number, bytes: number): boolean {
    return bytes <= Math.max(SMALL_SLOT_BYTES, 2 * (this.provenBytes.get(owner) ?? 0));
  }

  /** Starts a probation, or starts the present one again. */
  withhold(owner: number): void {
    const { ticks, rules } = this.env;
    const last = this.lapses.get(owner);
    let doublings = last?.doublings ?? 0;
    if (last && !this.isWithheld(owner)) {
      const forgiven = ticks - last.untilTick > FORGIVE_FACTOR * PROBATION_TICKS * 2 ** doublings;
      doublings = forgiven ? 0 : Math.min(doublings + 1, DOUBLINGS_MAX);
    }
    const untilTick = ticks + PROBATION_TICKS * 2 ** doublings;
    this.lapses.set(owner, { doublings, untilTick, blocksLeft: rules.probationSlots });
    this.provenBytes.delete(owner);
  }

  onChanged({ id, chain, instance }: InstanceHandle): void {
    const { ticks } = this.env;
    const { committed } = chain;
    const wait = this.waits.get(id);
    if (wait?.committed === committed) return;
    const bytes = chain.at(committed)?.size ?? 0;
    const quick = wait && ticks - wait.sinceTick <= QUICK_TICKS;
    if (quick && bytes > (this.provenBytes.get(id) ?? 0)) this.provenBytes.set(id, bytes);
    if (instance.tip > committed) this.waits.set(id, { committed, sinceTick: ticks });
    else this.waits.delete(id);
  }

  onWork(owner: number): void {
    const lapse = this.lapses.get(owner);
    if (lapse && lapse.blocksLeft > 0) lapse.blocksLeft--;
  }
}
