import { type Notice, NoticeCode } from "../../formats/generated/client.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Pacemaker } from "./pacemaker.js";

/** A change of primary is held against further moves for this long, after those before it. */
const CHANGE_TICKS = 60 * TICKS_PER_TIMEOUT;
/** With more changes than this still held, a move must wait. */
const CHANGES_SPARE = 2;

const { NOTICE_CODE_BUSY, NOTICE_CODE_INVALID, NOTICE_CODE_UNAUTHORIZED } = NoticeCode;

/**
 * Lets an admin choose the primary. It only wishes, so a quorum of replicas must have been asked.
 *
 * A faulty member has an admin's key too, and would hand the office back to its own replica each time
 * that is replaced. So every change of primary counts against further moves, whoever wanted it. All
 * replicas see the same changes, so asking each in turn gains nothing.
 */
export class Steering {
  private calmAtTick = 0;
  private wishedAtTick = -1;

  constructor(
    private readonly env: Env<"state">,
    private readonly orderHandle: InstanceHandle,
    private readonly pacemaker: Pacemaker,
  ) {}

  /** Gives the reason, if it refuses. Asking again for a move that is under way repeats the wish. */
  move(key: Uint8Array, target: number): Pick<Notice, "code" | "detail"> | undefined {
    const { env, orderHandle: handle } = this;
    if (env.blockRules.roleOf(env.state, key) !== "admin") {
      return { code: NOTICE_CODE_UNAUTHORIZED, detail: "only an admin may move the primary" };
    }
    if (target >= env.replicas)
      return { code: NOTICE_CODE_INVALID, detail: "there is no such replica" };
    if (target === handle.presentLeader) return undefined;
    if (!env.heard(target))
      return { code: NOTICE_CODE_INVALID, detail: "that replica has not been heard from lately" };
    const waitTicks = this.calmAtTick - CHANGES_SPARE * CHANGE_TICKS - env.ticks;
    if (waitTicks > 0) {
      const seconds = Math.ceil((waitTicks * env.tuning.timeoutMs) / TICKS_PER_TIMEOUT / 1000);
      const detail = `the primary has changed too often lately; try again in ${seconds} s`;
      return { code: NOTICE_CODE_BUSY, detail };
    }
    // Each wish is signed and sent to every peer.
    if (this.wishedAtTick === env.ticks) return undefined;
    this.wishedAtTick = env.ticks;
    let view = handle.instance.view + 1;
    while (handle.leader(view) !== target) view++;
    this.pacemaker.wish(handle, view);
    return undefined;
  }

  onView(handle: InstanceHandle): void {
    if (handle !== this.orderHandle) return;
    const { ticks, faults } = this.env;
    // One move can lead through every faulty replica. A longer run of changes was no admin's doing.
    const latestTick = ticks + (CHANGES_SPARE + 1 + faults) * CHANGE_TICKS;
    this.calmAtTick = Math.min(Math.max(this.calmAtTick, ticks) + CHANGE_TICKS, latestTick);
  }
}
