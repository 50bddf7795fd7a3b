import { type Notice, NoticeCode } from "../../formats/generated/client.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Pacemaker } from "./pacemaker.js";

/** Between moves, so that one admin's key cannot keep the cluster changing views. */
const GAP_TICKS = 10 * TICKS_PER_TIMEOUT;

const { NOTICE_CODE_BUSY, NOTICE_CODE_INVALID, NOTICE_CODE_UNAUTHORIZED } = NoticeCode;

/** Lets an admin choose the primary. It only wishes, so a quorum of replicas must have been asked. */
export class Steering {
  private last = { view: 0, atTick: -Infinity };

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
    let view = handle.instance.view + 1;
    while (handle.leader(view) !== target) view++;
    if (view !== this.last.view) {
      if (env.ticks - this.last.atTick < GAP_TICKS)
        return { code: NOTICE_CODE_BUSY, detail: "the primary was moved a moment ago" };
      this.last = { view, atTick: env.ticks };
    }
    this.pacemaker.wish(handle, view);
    return undefined;
  }
}
