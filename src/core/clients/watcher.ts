import type { Env } from "../env.js";
import type { Cursors } from "../execution/cursors.js";
import type { Lane } from "../instances/lane.js";
import { leaderWindow, type Ordering } from "../ordering/ordering.js";
import type { Pacemaker } from "../views/pacemaker.js";
import { Stopwatch } from "../views/stopwatch.js";
import type { Assigns, PendingAssign } from "./assigns.js";
import { forwardedBytesMax, weight } from "./intake.js";
import type { ParsedRequest } from "./requests.js";

/** One instance's debts to clients, oldest first. Only the oldest is timed. */
class Debts {
  readonly requests = new Map<string, ParsedRequest>();
  readonly watch = new Stopwatch();
  executedAtLastTick = -1;
}

/** Forwards what clients could not get done elsewhere, and times whoever owes them an answer. */
export class Watcher {
  private readonly debts = new Map<Lane, Debts>();
  private readonly lanes = new Map<string, Lane>();
  private readonly assignDebts = new Debts();
  private bytes = 0;

  constructor(
    private readonly env: Env,
    private readonly ordering: Ordering,
    private readonly cursors: Cursors,
    private readonly assigns: Assigns,
    private readonly pacemaker: Pacemaker,
  ) {}

  has(id: string): boolean {
    return this.lanes.has(id);
  }

  /** False if too much is being watched already. */
  watch(parsed: ParsedRequest, lane: Lane): boolean {
    if (this.lanes.get(parsed.id) !== lane) {
      this.forget(parsed.id);
      if (this.bytes >= forwardedBytesMax(this.env)) return false;
      const debts = this.debts.get(lane) ?? new Debts();
      this.debts.set(lane, debts);
      debts.requests.set(parsed.id, parsed);
      this.lanes.set(parsed.id, lane);
      this.bytes += weight(parsed);
    }
    this.forward(parsed, lane);
    return true;
  }

  forget(id: string): void {
    const lane = this.lanes.get(id);
    const debts = lane && this.debts.get(lane);
    const parsed = debts?.requests.get(id);
    if (!lane || !debts || !parsed) return;
    this.lanes.delete(id);
    this.bytes -= weight(parsed);
    debts.requests.delete(id);
    if (debts.requests.size === 0) this.debts.delete(lane);
  }

  forwardAssign({ signed }: PendingAssign): void {
    const primary = this.ordering.orderLane.presentLeader;
    if (primary !== this.env.id)
      this.env.network.send(primary, { body: { $case: "forwardedAssign", value: signed } });
  }

  tick(): void {
    for (const [lane, debts] of this.debts) {
      const [oldest] = debts.requests.values();
      // The leader may have run it before this replica was asked, and taken the copy for a repeat.
      if (this.time(lane, debts, oldest) && oldest) this.forward(oldest, lane);
    }
    const oldest = this.oldestAssign();
    if (this.time(this.ordering.orderLane, this.assignDebts, oldest?.debt) && oldest)
      this.forwardAssign(oldest);
  }

  private oldestAssign(): PendingAssign | undefined {
    for (const pending of this.assigns.values()) if (pending.local) return pending;
    return undefined;
  }

  /** A leader is not blamed for time in which its commits wait for the order or for execution. */
  private time(lane: Lane, debts: Debts, oldest: object | undefined): boolean {
    const { settled, certified, windowShut } = lane.instance;
    const executed = this.cursors.position(lane.id);
    const stuck = certified > executed && executed === debts.executedAtLastTick;
    const paused =
      !settled || windowShut || stuck || certified >= executed + leaderWindow(this.env);
    debts.executedAtLastTick = executed;
    return this.pacemaker.time(debts.watch, lane, oldest, paused, executed) !== undefined;
  }

  private forward({ signed }: ParsedRequest, lane: Lane): void {
    if (lane.presentLeader === this.env.id) return;
    this.env.count("request-forwarded", lane.id);
    this.env.network.send(lane.presentLeader, {
      body: { $case: "forwardedRequest", value: signed },
    });
  }
}
