// The pacemaker and the leader monitor, over instances that do nothing but enter views.
import assert from "node:assert/strict";
import { TICKS_PER_TIMEOUT } from "../../../dist/core/env.js";
import { LeaderMonitor } from "../../../dist/core/pacemaker/monitor.js";
import { Pacemaker } from "../../../dist/core/pacemaker/pacemaker.js";
import { Watch } from "../../../dist/core/pacemaker/watch.js";
import { signWishes } from "../../../dist/core/pacemaker/wishes.js";
import { standIn } from "./env.js";

export const REPLICAS = 4;
export const SELF = 3;
export const SIGNERS = Array.from({ length: REPLICAS }, (_, id) => standIn({ id }).env);

/** One replica's signed wishes for `views[i]` in instance i. */
export const wishesOf = (sender, ...views) => signWishes(SIGNERS[sender], new Map(views.entries()));

/** Replica 3 of four, with two instances. In each, replica v mod 4 leads view v. */
export class Paced {
  host = standIn({ id: SELF });
  lost = new Set();
  watch = new Watch();
  /** Stands in for the links. */
  yardstick = {
    ...{
      commitTrips: 1,
      tripMs: 0,
      doubt() {},
      useWithout: () => 0,
      queueMs: (bytes) => bytes / 100,
    },
    sendMs: (bytes) => bytes / 100,
    isLinkFull: () => false,
    tripMsWithout: () => this.yardstick.tripMs,
  };

  constructor(wishesNeeded = 2) {
    this.handles = [0, 1].map((id) => {
      const instance = { view: 0, settled: true, certified: 0 };
      instance.enterView = (view) => {
        assert.ok(view > instance.view, "views only rise");
        Object.assign(instance, { view, settled: false });
      };
      return {
        id,
        instance,
        leader: (view) => view % REPLICAS,
        get presentLeader() {
          return instance.view % REPLICAS;
        },
        changed() {},
      };
    });
    this.instance = this.handles[0].instance;
    const { env } = this.host;
    env.clock = { nowMs: () => (env.ticks * env.tuning.timeoutMs) / TICKS_PER_TIMEOUT };
    this.pacemaker = new Pacemaker(env, this.handles, wishesNeeded, () => {});
    this.monitor = new LeaderMonitor(env, this.yardstick, this.pacemaker, (id) =>
      this.lost.has(id),
    );
  }

  get views() {
    return this.handles.map(({ instance }) => instance.view);
  }

  /** The view of instance 0 in each wish that it has sent. */
  get wished() {
    return this.sent("wishes").map(({ views }) => views[0]);
  }

  get rejected() {
    return this.host.events.flatMap(({ kind, from }) => (kind === "rejected" ? from : []));
  }

  sent(kind) {
    return this.host.sent.flatMap(({ $case, value }) => ($case === kind ? value : []));
  }

  hear(...messages) {
    for (const message of messages) this.pacemaker.onWishes(message.sender, message);
    this.pacemaker.advance();
    this.monitor.onView(this.handles[0]);
  }

  /** Has two peers that do not lead take instance 0 to a view. */
  enter(view) {
    this.hear(wishesOf(1, view), wishesOf(2, view));
  }

  /** Lets ticks pass in which the leader of instance 0 owes `awaited`. Gives each alarm and its tick. */
  wait(ticks, awaited, deadline) {
    const alarms = [];
    for (let tick = 1; tick <= ticks; tick++) {
      this.host.env.ticks++;
      const alarm = this.monitor.time(this.watch, this.handles[0], {
        awaited,
        paused: false,
        ...deadline,
      });
      if (alarm) alarms.push(`${alarm} at ${tick}`);
      this.monitor.tick();
      this.pacemaker.advance();
    }
    return alarms;
  }

  /** How many ticks a new wait takes to end in a wish. */
  timeoutTicks() {
    const [awaited, before] = [{}, this.wished.length];
    for (let ticks = 1; ticks <= AGES; ticks++) {
      this.wait(1, awaited);
      if (this.wished.length > before) return ticks;
    }
    return Infinity;
  }
}

/** Longer than any sensible timeout. */
export const AGES = 100 * TICKS_PER_TIMEOUT;
