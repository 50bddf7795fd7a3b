/**
 * RCC: one PBFT or SBFT instance for each replica, executed in rounds that take one slot of every running
 * instance. A failed instance is stopped by a separate consensus, and left out for some rounds.
 */
import { equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import { encode } from "../../../formats/codec.js";
import { Handover, type LogReport } from "../../../formats/generated/lab.js";
import { RULES } from "../model/world.js";
import { Overdue } from "./overdue.js";
import type { Agreement, Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { PrimaryLog } from "./primary-log.js";
import { inherit, SlotLog } from "./slot-log.js";

/** The first penalty, which doubles with each stop. Long, so that a run measures the steady state. */
const PENALTY_ROUNDS = 2 ** 20;

interface Instance {
  readonly log: SlotLog;
  /** The last executed position. */
  executed: number;
  /** Rounds that it was left out of. Position p is in round p + `skipped`. */
  skipped: number;
  /** The last position before each stop so far, and how many of those execution has passed. */
  readonly ends: number[];
  passed: number;
  /** FAILURE messages, by the view that they ask for and then by sender. */
  readonly failures: Map<number, LogReport>[];
}

export class Rcc implements Agreement {
  private readonly instances: Instance[];
  private readonly own: Instance;
  private readonly coordinating: PrimaryLog;
  /** Instances with a quorum of FAILUREs, and whether this replica has proposed their stop. */
  private readonly failed = new Map<Instance, boolean>();
  private round = 1;
  /** The instances below this are ready for the round. */
  private ready = 0;
  private proposed = 0;
  private readonly overdue: Overdue;
  /** The latest round that anyone has proposed for. */
  private lastSeen = 0;
  private stalledTicks = 0;

  constructor(
    private readonly peer: Peer,
    Log = SlotLog,
  ) {
    this.overdue = new Overdue(peer.world);
    this.instances = peer.up.map((_, id) => {
      const log = new Log(peer, id, () => this.onDecided(id));
      return { log, executed: 0, skipped: 0, ends: [], passed: 0, failures: [] };
    });
    this.own = this.instances[peer.id] as Instance;
    this.coordinating = new PrimaryLog(peer, peer.replicas, {
      waiting: () => this.failed.size > 0,
      deliver: (payload) => payload.length > 0 && this.stop(Handover.decode(payload)),
      viewStarted: () => this.failed.forEach((_, instance) => this.failed.set(instance, false)),
    });
  }

  receive(from: number, body: Body): void {
    const instance = this.instances[(body.value as { log: number }).log];
    if (!instance) this.coordinating.receive(from, body);
    else if (body.$case === "report") this.onFailure(instance, from, body.value);
    else instance.log.receive(from, body);
  }

  propose(): void {
    const { peer, own } = this;
    if (!own.log.voting || own.passed < own.ends.length) return;
    if (this.isLeftOut(own)) {
      const running = this.instances.filter(
        (other) => peer.up[other.log.id] && !this.isLeftOut(other),
      );
      const host = running[peer.id % running.length];
      return host && peer.forwardQueue(host.log.id);
    }
    while (
      (peer.queue.length > 0 || this.proposed + own.skipped < this.overdue.position) &&
      this.proposed < own.log.delivered + RULES.pipelineDepth &&
      this.proposed < own.executed + RULES.window
    ) {
      own.log.propose(++this.proposed, peer.queue.shift() ?? NO_BYTES);
    }
  }

  linger(): void {
    for (const { log, executed, skipped, ends, passed } of this.instances) {
      const seen = Math.min(log.seen, ends[passed] ?? Infinity);
      if (seen > executed) this.lastSeen = Math.max(this.lastSeen, seen + skipped);
    }
    this.overdue.note(this.lastSeen);
    this.propose();
    this.proposeStops();
  }

  tick(): void {
    this.coordinating.tick();
    this.stalledTicks = this.lastSeen < this.round ? 0 : this.stalledTicks + 1;
    for (const instance of this.instances) {
      const overdue = this.stalledTicks >= this.peer.timeoutFor(instance.log.id);
      if (overdue && !this.isReady(instance)) this.suspect(instance);
    }
  }

  private isLeftOut({ executed, skipped }: Instance): boolean {
    return executed + skipped >= this.round;
  }

  /** Whether its part of the present round is known. Passes a stop that execution has reached. */
  private isReady(instance: Instance): boolean {
    if (this.isLeftOut(instance)) return true;
    if (instance.ends[instance.passed] === instance.executed) {
      instance.skipped += PENALTY_ROUNDS * 2 ** instance.passed++;
      return true;
    }
    // A slot of a later view follows a stop that this replica has yet to learn of.
    const claim = instance.log.decided[instance.executed + 1];
    return claim !== undefined && claim.view <= instance.passed;
  }

  private onDecided(id: number): void {
    this.executeRounds();
    if (id === this.peer.id) this.propose();
  }

  private executeRounds(): void {
    const { instances } = this;
    for (let next; (next = instances[this.ready]) && this.isReady(next);) {
      if (++this.ready < instances.length) continue;
      const digests = instances
        .filter((instance) => !this.isLeftOut(instance))
        .map((instance) => instance.log.decided[++instance.executed]?.digest as Uint8Array);
      // No instance may always go first, so the round's own digest picks where it starts.
      const seed = Buffer.from(this.peer.world.hash(Buffer.concat(digests))).readUInt32BE();
      const order = digests.splice(seed % (digests.length || 1)).concat(digests);
      this.peer.execution.append(order);
      this.round++;
      this.ready = this.stalledTicks = 0;
    }
  }

  private suspect({ log }: Instance): void {
    if (!log.voting) return;
    this.peer.world.count("wish");
    const value = log.report(log.view + 1);
    this.peer.machine.sync(() => this.peer.announce({ $case: "report", value }));
  }

  private onFailure(instance: Instance, from: number, report: LogReport): void {
    if (report.view <= instance.log.view) return;
    this.peer.verify();
    (instance.failures[report.view] ??= new Map()).set(from, report);
    this.countFailures(instance);
  }

  private countFailures(instance: Instance): void {
    const count = instance.failures[instance.log.view + 1]?.size ?? 0;
    if (count > this.peer.faults) this.suspect(instance);
    if (count >= this.peer.quorum && !this.failed.has(instance)) this.failed.set(instance, false);
  }

  private proposeStops(): void {
    for (const [instance, proposed] of this.failed) {
      if (proposed || !this.coordinating.canPropose()) continue;
      this.failed.set(instance, true);
      const view = instance.log.view + 1;
      const reports = [...(instance.failures[view]?.values() ?? [])].slice(0, this.peer.quorum);
      this.coordinating.propose(
        encode(Handover, { log: instance.log.id, view, reports, leaders: [] }),
      );
    }
  }

  private stop({ log: id, view, reports }: Handover): void {
    const instance = this.instances[id] as Instance;
    const { log } = instance;
    if (view !== log.view + 1) return;
    this.peer.verify(reports.length);
    this.peer.world.count("instance-stopped");
    const { base, chosen, end } = inherit(reports);
    this.failed.delete(instance);
    instance.ends.push(end);
    log.seen = end;
    log.start(view, base, []);
    for (const claim of chosen) log.decide(claim);
    if (instance === this.own) this.proposed = end;
    // Batches that were forwarded to the stopped instance are lost with its own.
    if (instance === this.own || this.isLeftOut(this.own)) {
      this.peer.requeue((digest) => chosen.some((claim) => equalBytes(claim.digest, digest)));
    }
    this.stalledTicks = 0;
    this.countFailures(instance);
    this.executeRounds();
  }
}
