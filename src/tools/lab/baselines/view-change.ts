/** PBFT's view change, with signed reports. The primary of a view is its number modulo N. */
import { TICKS_PER_TIMEOUT } from "../../../core/env.js";
import type { Handover, LogReport } from "../../../formats/generated/lab.js";
import type { Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { inherit, type Inheritance, type SlotLog } from "./slot-log.js";
import { reachedBy } from "./voters.js";

export interface ViewHooks {
  /** The log ought to be delivering something. */
  waiting(): boolean;
  /** Who owes the next position. */
  awaited(): number;
  /** Who proposes in the view that this replica is about to start as its primary. */
  leaders(): number[];
  started(leaders: readonly number[], inheritance: Inheritance): void;
}

export class ViewChange {
  /** The view that this replica is in, or has left its last one for. */
  private target = 0;
  private announced = 0;
  private stalledTicks = 0;
  private timeoutTicks = TICKS_PER_TIMEOUT;
  private delivered = 0;
  /** Each replica's latest. */
  private readonly reports = new Map<number, LogReport>();

  constructor(
    private readonly peer: Peer,
    private readonly log: SlotLog,
    private readonly hooks: ViewHooks,
  ) {}

  /** Takes every message of the log. */
  receive(from: number, body: Body): void {
    if (body.$case === "report") this.onReport(from, body.value);
    else if (body.$case === "handover") this.onHandover(body.value);
    else this.log.receive(from, body);
  }

  tick(): void {
    const { log, peer } = this;
    const leader = log.voting ? this.hooks.awaited() : this.target % peer.replicas;
    if (log.voting && log.delivered > this.delivered) {
      this.delivered = log.delivered;
      this.stalledTicks = 0;
      this.timeoutTicks = TICKS_PER_TIMEOUT;
    } else if (!(log.voting ? this.hooks.waiting() : this.reached(peer.quorum) >= this.target)) {
      this.stalledTicks = 0;
    } else if (++this.stalledTicks >= peer.timeoutFor(leader, this.timeoutTicks)) {
      this.timeoutTicks *= 2;
      this.leave(peer.nextView(this.target));
    }
  }

  private reached(count: number): number {
    const views = [...this.reports.values()].map(({ view }) => view);
    return reachedBy(views, count);
  }

  private leave(view: number): void {
    this.target = view;
    this.stalledTicks = 0;
    this.peer.world.count("wish");
    const value = this.log.report(view);
    this.peer.machine.sync(() => this.peer.announce({ $case: "report", value }));
  }

  private onReport(from: number, report: LogReport): void {
    const { peer } = this;
    if (report.view <= this.log.view) return;
    peer.verify();
    this.reports.set(from, report);
    const joined = this.reached(peer.faults + 1);
    if (joined > this.target) this.leave(joined);

    const view = this.target;
    if (view % peer.replicas !== peer.id || this.announced >= view) return;
    const reports = [...this.reports.values()].filter((held) => held.view === view);
    if (reports.length < peer.quorum) return;
    this.announced = view;
    const value = { log: this.log.id, view, reports, leaders: this.hooks.leaders() };
    peer.announce({ $case: "handover", value });
  }

  private onHandover({ view, reports, leaders }: Handover): void {
    if (view < this.target || view <= this.log.view) return;
    this.peer.verify(reports.length);
    this.peer.world.count("view-started");
    this.target = view;
    this.stalledTicks = 0;
    const inheritance = inherit(reports);
    // What an earlier view proposed beyond this is void.
    this.log.seen = inheritance.end;
    this.log.start(view, inheritance.base, inheritance.chosen);
    this.hooks.started(leaders, inheritance);
  }
}
