import { defined } from "../../formats/assert.js";
import { toKey } from "../../formats/bytes.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import { leaderWindow, type Ordering } from "../ordering/ordering.js";
import type { Pacemaker } from "../pacemaker/pacemaker.js";
import { Stopwatch } from "../pacemaker/stopwatch.js";
import type { Progress } from "../progress.js";
import type { ParsedRequest } from "../rules/requests.js";
import type { Assigns, PendingAssign } from "./assigns.js";
import { forwardedBytesMax, weight } from "./queue-space.js";

/** One instance's outstanding requests, oldest first. Only the oldest is timed. */
class Outstanding {
  readonly requests = new Map<string, ParsedRequest>();
  readonly stopwatch = new Stopwatch();
  executedAtLastTick = -1;
}

interface Forwarded {
  readonly parsed: ParsedRequest;
  readonly handle: InstanceHandle;
  /** The client's key. */
  readonly key: string;
}

/**
 * Forwards what clients could not get done elsewhere, and times whoever owes them an answer.
 *
 * It forwards no more at once than a correct leader has room for. The rest waits in a line per key,
 * and the lines take turns, so that one key cannot keep another's request from being timed.
 */
export class Forwarder {
  private readonly outstanding = new Map<InstanceHandle, Outstanding>();
  private readonly requests = new Map<string, Forwarded>();
  private readonly lines = new Map<string, Set<Forwarded>>();
  private readonly outstandingAssigns = new Outstanding();
  private bytes = 0;

  constructor(
    private readonly env: Env<"network">,
    private readonly ordering: Ordering,
    private readonly progress: Progress,
    private readonly assigns: Assigns,
    private readonly pacemaker: Pacemaker,
  ) {}

  has(id: string): boolean {
    return this.requests.has(id);
  }

  add(parsed: ParsedRequest, handle: InstanceHandle): void {
    if (this.requests.get(parsed.id)?.handle === handle) {
      if (this.outstanding.get(handle)?.requests.has(parsed.id)) this.forward(parsed, handle);
      return;
    }
    this.forget(parsed.id);
    const request = { parsed, handle, key: toKey(parsed.request.key) };
    this.requests.set(parsed.id, request);
    if (this.hasRoom && this.lines.size === 0) this.pursue(request);
    else this.lines.set(request.key, (this.lines.get(request.key) ?? new Set()).add(request));
  }

  forget(id: string): void {
    const request = this.requests.get(id);
    if (!request) return;
    this.requests.delete(id);
    const { parsed, handle, key } = request;
    const line = this.lines.get(key);
    if (line?.delete(request) && line.size === 0) this.lines.delete(key);
    const outstanding = this.outstanding.get(handle);
    if (!outstanding?.requests.delete(id)) return;
    this.bytes -= weight(parsed);
    if (outstanding.requests.size === 0) this.outstanding.delete(handle);
  }

  forwardAssign({ signed }: PendingAssign): void {
    const primary = this.ordering.orderHandle.presentLeader;
    if (primary !== this.env.id)
      this.env.network.send(primary, { body: { $case: "forwardedAssign", value: signed } });
  }

  tick(): void {
    this.serveLines();
    for (const [handle, outstanding] of this.outstanding) {
      const [oldest] = outstanding.requests.values();
      // The leader may have run it before this replica was asked, and taken the copy for a repeat.
      if (this.time(handle, outstanding, oldest) && oldest) this.forward(oldest, handle);
    }
    const oldest = this.oldestAssign();
    if (this.time(this.ordering.orderHandle, this.outstandingAssigns, oldest?.awaited) && oldest)
      this.forwardAssign(oldest);
  }

  private get hasRoom(): boolean {
    return this.bytes < forwardedBytesMax(this.env);
  }

  private serveLines(): void {
    // A served key moves to the end of the map, where this loop meets it again.
    for (const [key, line] of this.lines) {
      if (!this.hasRoom) return;
      const first = defined(line.values().next().value, "a waiting request");
      line.delete(first);
      this.lines.delete(key);
      if (line.size > 0) this.lines.set(key, line);
      this.pursue(first);
    }
  }

  private pursue({ parsed, handle }: Forwarded): void {
    const outstanding = this.outstanding.get(handle) ?? new Outstanding();
    this.outstanding.set(handle, outstanding);
    outstanding.requests.set(parsed.id, parsed);
    this.bytes += weight(parsed);
    this.forward(parsed, handle);
  }

  private oldestAssign(): PendingAssign | undefined {
    for (const pending of this.assigns.values()) if (pending.local) return pending;
    return undefined;
  }

  /** A leader is not blamed for time in which its commits wait for the order or for execution. */
  private time(
    handle: InstanceHandle,
    outstanding: Outstanding,
    oldest: object | undefined,
  ): boolean {
    const { settled, certified, windowShut } = handle.instance;
    const executed = this.progress.position(handle.id);
    const stuck = certified > executed && executed === outstanding.executedAtLastTick;
    const paused =
      !settled || windowShut || stuck || certified >= executed + leaderWindow(this.env);
    outstanding.executedAtLastTick = executed;
    return (
      this.pacemaker.time(outstanding.stopwatch, handle, oldest, paused, executed) !== undefined
    );
  }

  private forward({ signed }: ParsedRequest, handle: InstanceHandle): void {
    if (handle.presentLeader === this.env.id) return;
    this.env.count("request-forwarded", handle.id);
    this.env.network.send(handle.presentLeader, {
      body: { $case: "forwardedRequest", value: signed },
    });
  }
}
