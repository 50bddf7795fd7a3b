import { defined } from "../../formats/assert.js";
import { KIB } from "../../formats/limits.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import type { Ordering } from "../ordering/ordering.js";
import type { LeaderMonitor } from "../pacemaker/monitor.js";
import type { Progress } from "../progress.js";
import type { ParsedRequest } from "../rules/requests.js";
import type { Assigns, PendingAssign } from "./assigns.js";
import { ForwardWatch, type Oldest } from "./forward-watch.js";
import { type Origin, wireBytes } from "./mempool.js";
import { forwardedBytesMax, weight } from "./queue-space.js";

/** A leader that owes this much, in timeouts, has the other replicas time it too. */
const WITNESS_DEBT = 1 / 16;
/** How much of what is forwarded may be shown to them in one tick. */
const WITNESS_BYTES_PER_TICK = 8 * KIB;
/** About what one takes in an ordering entry. */
const ASSIGN_BYTES = 128;
/** A smaller request is copied without a second thought. */
const COPY_BYTES_MAX = 2 * KIB;

interface Forwarded extends Oldest {
  readonly parsed: ParsedRequest;
  readonly handle: InstanceHandle;
  /** The client's key. */
  readonly key: string;
  sinceMs: number;
}

/** What one leader has been sent, oldest first. */
interface Outstanding {
  readonly requests: Set<Forwarded>;
  readonly watch: ForwardWatch;
  bytes: number;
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
  /** Large requests that the leader probably has, and until when they wait for that to show. */
  private readonly resting = new Map<Forwarded, number>();
  private readonly assignWatch: ForwardWatch;
  private readonly assignedAtMs = new WeakMap<object, number>();
  /** Requests of this replica's own clients that the other replicas have not been shown. */
  private readonly unshown = new Set<Forwarded>();
  private showBytes = 0;
  /** What is outstanding, as the leader weighs it and as it crosses the link. */
  private bytes = 0;
  private sentBytes = 0;

  constructor(
    private readonly env: Env<"clock" | "network">,
    private readonly ordering: Ordering,
    private readonly progress: Progress,
    private readonly assigns: Assigns,
    private readonly monitor: LeaderMonitor,
  ) {
    this.assignWatch = new ForwardWatch(env, ordering.orderHandle, progress, monitor);
  }

  has(id: string): boolean {
    return this.requests.has(id);
  }

  /** What a peer repeats is not forwarded again, or two replicas could pass it to and fro. */
  add(parsed: ParsedRequest, handle: InstanceHandle, from: Origin["kind"], urgent: boolean): void {
    const held = this.requests.get(parsed.id);
    if (held?.handle === handle) {
      const repeats = from === "client" && wireBytes(parsed) < COPY_BYTES_MAX;
      if (repeats && this.outstanding.get(handle)?.requests.has(held)) this.forward(held);
      return;
    }
    this.forget(parsed.id);
    const request = {
      parsed,
      handle,
      key: parsed.key,
      token: parsed,
      sinceMs: 0,
    };
    this.requests.set(parsed.id, request);
    if (from === "client" && !this.ordering.assignsSessions) this.unshown.add(request);
    const bytes = wireBytes(parsed);
    if (!urgent || bytes < COPY_BYTES_MAX) return this.line(request);
    // Its client has sent it to the leader too. A copy from every replica would clog a thin link.
    const waitMs = this.env.tuning.timeoutMs / 2 + 2 * this.monitor.yardstick.queueMs(bytes);
    this.resting.set(request, this.env.clock.nowMs() + waitMs);
  }

  forget(id: string): void {
    const request = this.requests.get(id);
    if (!request) return;
    this.requests.delete(id);
    this.unshown.delete(request);
    this.resting.delete(request);
    const { parsed, handle, key } = request;
    const line = this.lines.get(key);
    if (line?.delete(request) && line.size === 0) this.lines.delete(key);
    const outstanding = this.outstanding.get(handle);
    if (!outstanding?.requests.delete(request)) return;
    this.bytes -= weight(parsed);
    this.sentBytes -= wireBytes(parsed);
    outstanding.bytes -= wireBytes(parsed);
    this.rate(outstanding);
  }

  forwardAssign({ signed, awaited }: PendingAssign): void {
    const { env, assignedAtMs } = this;
    if (!assignedAtMs.has(awaited)) assignedAtMs.set(awaited, env.clock.nowMs());
    const primary = this.ordering.orderHandle.presentLeader;
    if (primary !== env.id)
      env.network.send(primary, { body: { $case: "forwardedAssign", value: signed } });
  }

  /** A new leader has none of what the old one was sent. */
  onView(handle: InstanceHandle): void {
    for (const request of this.outstanding.get(handle)?.requests ?? []) {
      this.forward(request);
    }
  }

  tick(): void {
    this.showBytes = Math.min(this.showBytes + WITNESS_BYTES_PER_TICK, WITNESS_BYTES_PER_TICK);
    this.serveLines();
    for (const [handle, outstanding] of this.outstanding) {
      const { requests, watch, bytes } = outstanding;
      const [oldest] = requests;
      this.rate(outstanding);
      // The leader may have run it before this replica was asked, and taken the copy for a repeat.
      if (watch.tick(oldest, bytes) && oldest) this.forward(oldest);
      if (!oldest && !watch.indebted) this.outstanding.delete(handle);
    }
    this.timeAssigns();
  }

  /** A thin link has room for what it carries in half a timeout. */
  private get hasRoom(): boolean {
    const { env, monitor, sentBytes } = this;
    if (this.bytes >= forwardedBytesMax(env)) return false;
    return (
      sentBytes < COPY_BYTES_MAX || monitor.yardstick.sendMs(sentBytes) < env.tuning.timeoutMs / 2
    );
  }

  private line(request: Forwarded): void {
    if (this.hasRoom && this.lines.size === 0) this.pursue(request);
    else this.lines.set(request.key, (this.lines.get(request.key) ?? new Set()).add(request));
  }

  private serveLines(): void {
    for (const [request, untilMs] of this.resting) {
      if (this.env.clock.nowMs() >= untilMs && this.resting.delete(request)) this.line(request);
    }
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

  private pursue(request: Forwarded): void {
    const { env, progress, monitor } = this;
    const { parsed, handle } = request;
    const outstanding = this.outstanding.get(handle) ?? {
      requests: new Set<Forwarded>(),
      watch: new ForwardWatch(env, handle, progress, monitor),
      bytes: 0,
    };
    this.outstanding.set(handle, outstanding);
    request.sinceMs = env.clock.nowMs();
    outstanding.requests.add(request);
    outstanding.bytes += wireBytes(parsed);
    this.bytes += weight(parsed);
    this.sentBytes += wireBytes(parsed);
    this.forward(request);
    this.rate(outstanding);
  }

  /**
   * A client leaves a slow coordinator, but it cannot leave a single primary. One replica's suspicion
   * replaces nobody, so the others are shown the requests that are late, and time them too.
   */
  private rate({ requests, watch, bytes }: Outstanding): void {
    if (this.ordering.assignsSessions) return;
    const [oldest] = requests;
    if (watch.rate(oldest, bytes) < WITNESS_DEBT) return;
    for (const request of this.unshown) {
      if (this.showBytes <= 0 || !requests.has(request)) return;
      const { signed } = request.parsed;
      this.unshown.delete(request);
      this.showBytes -= wireBytes(request.parsed);
      this.env.network.broadcast({ body: { $case: "forwardedRequest", value: signed } });
    }
  }

  private timeAssigns(): void {
    const { assigns, assignWatch, assignedAtMs } = this;
    const pending = this.oldestAssign();
    if (pending && !assignedAtMs.has(pending.awaited)) this.forwardAssign(pending);
    const token = pending?.awaited;
    const oldest = token && {
      token,
      sinceMs: defined(assignedAtMs.get(token), "an Assign's time"),
    };
    assignWatch.rate(oldest, assigns.size * ASSIGN_BYTES);
    if (assignWatch.tick(oldest, 0) && pending) this.forwardAssign(pending);
  }

  private oldestAssign(): PendingAssign | undefined {
    for (const pending of this.assigns.values()) if (pending.local) return pending;
    return undefined;
  }

  private forward({ parsed, handle }: Forwarded): void {
    if (handle.presentLeader === this.env.id) return;
    this.env.count("request-forwarded", handle.id);
    this.env.network.send(handle.presentLeader, {
      body: { $case: "forwardedRequest", value: parsed.signed },
    });
  }
}
