import type { Status } from "../../formats/generated/peer.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Yardstick } from "../timing/yardstick.js";

/** What a replica may trail a peer by, besides the trip and its own work. */
const SLACK_MS = 10;
/** This many late samples, none further apart than this, make a pattern. */
const STRIKES = 2;
const STRIKE_TICKS = 10 * TICKS_PER_TIMEOUT;
/** After a relay is added, no other is for this long. */
const GAP_TICKS = TICKS_PER_TIMEOUT;
/** A new relay has this long to show that it helps, since the sync must first close the gap. */
const TRIAL_TICKS = 4 * TICKS_PER_TIMEOUT;
/** A relay is kept this long, and one that did not help is shunned this long. Both double. */
const TERM_TICKS = 15 * TICKS_PER_TIMEOUT;
const DOUBLINGS_MAX = 5;

/** How this replica stands with one peer in one instance. */
class Trail {
  strikes = 0;
  struckAtTick = 0;
  terms = 0;
  relayUntilTick = 0;
  /** Until then, trailing the peer changes nothing. */
  excusedUntilTick = 0;
}

interface Trails {
  readonly byPeer: Map<number, Trail>;
  fullUntilTick: number;
}

/**
 * R12 (Relay), the asking side. A leader can serve one correct replica late and the rest on time.
 * That replica's suspicion convinces nobody, yet its clients wait, and so does every receipt that
 * needs its share. So a replica that keeps learning of commits from a peer's Status asks that peer
 * to pass on the instance's proposals and commits as they come.
 *
 * It asks nobody while its own clients fill its link. They are not what is held up then, and second
 * copies would take the room of first ones on links that are likely to be as full.
 */
export class Relays {
  private readonly checking = new Set<number>();
  private readonly trails = new Map<InstanceHandle, Trails>();

  constructor(
    private readonly env: Env<"clock">,
    private readonly handles: readonly InstanceHandle[],
    private readonly yardstick: Yardstick,
    /** Sends a peer a Status now. */
    private readonly tell: (peer: number) => void,
  ) {}

  /** The instances that a peer should pass on. */
  askedOf(peer: number): number[] {
    const asked: number[] = [];
    for (const [{ id, presentLeader }, { byPeer }] of this.trails) {
      if (this.yardstick.isLinkFull(presentLeader)) continue;
      if (this.env.ticks < (byPeer.get(peer)?.relayUntilTick ?? 0)) asked.push(id);
    }
    return asked;
  }

  onStatus(from: number, { committed, timing }: Status): void {
    const { env } = this;
    const trails = (handle: InstanceHandle): boolean => {
      const gap = (committed[handle.id] ?? 0) - handle.chain.committed;
      // A long gap is for the sync to close.
      if (gap <= 0 || gap > env.rules.window) return false;
      return handle.presentLeader !== from && handle.presentLeader !== env.id;
    };
    const behind = timing ? this.handles.filter(trails) : [];
    if (behind.length > 0) this.check(from, () => behind.filter(trails));
  }

  /**
   * A peer's share of a block, or its ask for one, shows that it is ahead too. A liar knows when the
   * next Status is due, and could serve this replica just before each.
   */
  onExecuted(from: number, lacking: () => InstanceHandle | undefined): void {
    if (this.checking.has(from) || !lacking()) return;
    this.checking.add(from);
    const late = (): InstanceHandle[] => {
      const handle = lacking();
      return handle && ![from, this.env.id].includes(handle.presentLeader) ? [handle] : [];
    };
    this.check(from, late, () => this.checking.delete(from));
  }

  /** Counts against each instance that is `late` when what is on its way should have come. */
  private check(peer: number, late: () => InstanceHandle[], done?: () => void): void {
    const { env, yardstick } = this;
    const { stepMs, queueingMs } = env.delay;
    env.clock.after(SLACK_MS + yardstick.tripMs / 2 + stepMs + queueingMs, () => {
      if (late().length === 0) return done?.();
      env.clock.after(yardstick.queueMs(0), () => {
        for (const handle of late()) this.strike(handle, peer);
        done?.();
      });
    });
  }

  private strike(handle: InstanceHandle, peer: number): void {
    const { ticks, faults, timeoutsOnly } = this.env;
    if (timeoutsOnly || this.yardstick.isLinkFull(handle.presentLeader)) return;
    const trails = this.trails.get(handle) ?? {
      byPeer: new Map<number, Trail>(),
      fullUntilTick: 0,
    };
    const trail = trails.byPeer.get(peer) ?? new Trail();
    this.trails.set(handle, trails);
    trails.byPeer.set(peer, trail);
    if (ticks < trails.fullUntilTick || ticks < trail.excusedUntilTick) return;
    const sinceTick = Math.max(trail.relayUntilTick, trail.excusedUntilTick);
    if (ticks - sinceTick > TERM_TICKS) trail.terms = 0;
    const stale = ticks - trail.struckAtTick > STRIKE_TICKS;
    trail.strikes = stale ? 1 : trail.strikes + 1;
    trail.struckAtTick = ticks;
    const relaying = ticks < trail.relayUntilTick;
    if (trail.strikes < (relaying ? 2 * STRIKES : STRIKES)) return;
    trail.strikes = 0;
    const untilTick = ticks + TERM_TICKS * 2 ** Math.min(trail.terms++, DOUBLINGS_MAX);
    if (relaying) {
      // The peer lies, or this replica's own link is the trouble, and second copies add to it.
      trail.relayUntilTick = 0;
      trail.excusedUntilTick = untilTick;
    } else if (
      [...trails.byPeer.values()].filter((t) => ticks < t.relayUntilTick).length <= faults
    ) {
      trail.relayUntilTick = untilTick;
      trail.excusedUntilTick = ticks + TRIAL_TICKS;
      trails.fullUntilTick = ticks + GAP_TICKS;
      this.env.count("relay-asked", handle.id);
    }
    this.tell(peer);
  }
}
