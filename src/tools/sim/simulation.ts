/** A whole cluster on one seeded scheduler, and the verbs with which a story is told about it. */
import type { Application } from "../../core/application.js";
import type { CoreConfig } from "../../core/config.js";
import type { CoreEvent } from "../../core/events.js";
import { codeOf, isSameCode } from "../../core/history/code.js";
import { listedSignersOf, type ProofChecker, verifyBlockProof } from "../../formats/block-proof.js";
import type { ProofKind } from "../../formats/proof-kind.js";
import { NEWEST_VERSION } from "../../formats/cluster/configuration.js";
import type { Report } from "../../formats/generated/client.js";
import {
  instanceCount,
  type Protocol,
  type Sizes,
  sizesOf,
  thresholdsOf,
} from "../../formats/protocols.js";
import type { Domain } from "../../formats/signed-bytes.js";
import type { Puppet } from "./adversaries/behaviour.js";
import { castMember } from "./cast.js";
import type { Call } from "./checkers/linearizability.js";
import { Monitor } from "./checkers/monitor.js";
import { Violation } from "./checkers/violation.js";
import { type Pending, type Roaming, SimClient } from "./client.js";
import { Counts } from "./counts.js";
import type { SimHost } from "./host.js";
import { firing, type Inject, UNAUDITED } from "./injection.js";
import { type Envelope, Links } from "./network.js";
import { Post } from "./post.js";
import type { Probe } from "./probe.js";
import { Random } from "./random.js";
import { Scheduler } from "./scheduler.js";
import { StandInKeys } from "./stand-in-crypto.js";
import { describe } from "./trace.js";
import type { SimOptions } from "./world.js";

/** How long `until` waits, in simulated time, unless told otherwise. */
const TIMEOUT_MS = 60_000;
/** More steps than this without the clock moving is a loop. */
const STEPS_PER_INSTANT_MAX = 200_000;

/** As in the real handshake, replicas with other code refuse each other. */
function shakeHands(a: CoreConfig, b: CoreConfig): boolean {
  return a.app === b.app || isSameCode(a, codeOf(a), codeOf(b));
}

interface ClientOptions extends Roaming {
  readonly home?: number;
  readonly key?: string;
  readonly proof?: ProofKind;
}

export class Simulation implements Sizes {
  readonly protocol: Protocol;
  readonly replicas: number;
  readonly faults: number;
  readonly quorum: number;
  /** The number of the ordering instance, which comes after any dissemination instances. */
  readonly ordering: number;
  readonly ids: readonly number[];
  readonly domain: Domain;
  readonly keys: StandInKeys;
  readonly checker: ProofChecker;
  readonly random: Random;
  readonly scheduler = new Scheduler();
  readonly counts = new Counts();
  readonly monitor: Monitor;
  readonly links: Links;
  readonly post: Post;
  readonly clients: SimClient[] = [];
  readonly history = new Set<Call>();
  readonly trace: ((line: string) => void) | undefined;
  readonly inject: Inject;
  /** Whether adversaries that make blocks of their own go on doing so. */
  loaded = true;
  private stamps = 0;
  private readonly hosts: SimHost[][] = [];
  private readonly puppets: (Puppet | undefined)[] = [];
  private readonly listeners: ((replica: number, event: CoreEvent) => void)[] = [];

  constructor(readonly options: SimOptions) {
    const {
      protocol,
      replicas,
      seed = 0,
      version = NEWEST_VERSION,
      byzantine = {},
      trace,
    } = options;
    const { faults, quorum } = sizesOf(protocol, replicas);
    [this.protocol, this.replicas, this.faults, this.quorum] = [protocol, replicas, faults, quorum];
    this.inject = options.inject ?? UNAUDITED;
    this.ordering = instanceCount(options) - 1;
    this.ids = Array.from({ length: replicas }, (_, id) => id);
    this.random = new Random(seed);
    this.domain = { cluster: this.random.bytes(32), epoch: 0 };
    this.keys = new StandInKeys(thresholdsOf(protocol, replicas), this.random.word());
    this.checker = {
      hash: this.keys.hash,
      listedSigners: listedSignersOf({ version, protocol }, replicas),
      verifyProof: (message, signature) => this.keys.verifyGroup("execution", message, signature),
      verifyReplica: this.keys.cryptoOf(0).verifyReplica,
    };
    this.trace = trace && ((line) => trace(`${this.nowMs.toFixed(2).padStart(9)} ${line}`));
    this.monitor = new Monitor(
      replicas,
      faults,
      new Set(Object.keys(byzantine).map(Number)),
      (proof) => verifyBlockProof(this.checker, this.domain, proof),
    );
    this.links = new Links(this.scheduler, this.random.fork(), this.counts);
    this.links.paths = options.paths;
    this.post = new Post(protocol, this.scheduler, this.links, this.monitor, (from) => {
      const sender = this.host(from).config;
      return (to, message) => {
        if (!shakeHands(sender, this.host(to).config)) return;
        this.trace?.(`r${from} > r${to} ${describe(message.body)}`);
        for (const host of this.hostsOf(to)) host.receive(from, message);
      };
    });
    const pactSeed = this.random.word();
    for (const id of this.ids) {
      const { hosts, puppet } = castMember(this, id, pactSeed);
      this.hosts[id] = hosts;
      this.puppets[id] = puppet;
    }
  }

  get nowMs(): number {
    return this.scheduler.nowMs;
  }

  /** The history's clock. It never repeats, so a call made as another ends comes after it. */
  stamp(): number {
    return ++this.stamps;
  }

  host(id: number): SimHost {
    return this.hostsOf(id)[0] as SimHost;
  }

  /** More than one for twins. */
  hostsOf(id: number): readonly SimHost[] {
    const hosts = this.hosts[id];
    if (!hosts) throw new RangeError(`There is no replica ${id}`);
    return hosts;
  }

  puppet(id: number): Puppet {
    const puppet = this.puppets[id];
    if (!puppet) throw new RangeError(`Replica ${id} is not Byzantine`);
    return puppet;
  }

  /** The way inside a replica's core. */
  probe(id: number): Probe {
    return this.host(id).probe;
  }

  /** The replicas that are up and not Byzantine. */
  live(): number[] {
    return this.ids.filter((id) => this.host(id).core && !this.host(id).tactics);
  }

  report(id: number): Report {
    const { core } = this.host(id);
    if (!core) throw new RangeError(`Replica ${id} is down`);
    return core.report();
  }

  client({
    home = 0,
    key = "alice",
    proof = "threshold",
    ...roaming
  }: ClientOptions = {}): SimClient {
    const address = this.replicas + this.clients.length;
    const client = new SimClient(
      this,
      address,
      this.keys.clientKey(key),
      home,
      this.random.fork(),
      proof,
      roaming,
    );
    this.clients.push(client);
    return client;
  }

  // Time. Each of these throws the first Violation that a checker finds.

  run(durationMs: number): void {
    const endMs = this.nowMs + durationMs;
    this.advance(endMs, () => false);
    this.scheduler.runUntil(endMs);
  }

  /** Runs until `reached`, which is asked after every step. */
  until(what: string, reached: () => boolean, withinMs = TIMEOUT_MS): void {
    if (this.advance(this.nowMs + withinMs, reached)) return;
    throw new Violation("progress", `${what}: not within ${withinMs} ms\n${this.overview()}`);
  }

  /** Runs until a call ends, and gives its value or throws its error. */
  finish(call: Pending, withinMs?: number): string | undefined {
    this.until("a call ends", () => call.done, withinMs);
    if (call.error) throw call.error;
    return call.value;
  }

  // Trouble.

  /** Kills processes, like SIGKILL: what they wrote is still in the kernel's hands. */
  kill(...ids: number[]): void {
    this.strike("kill", ids, (host, fired) => {
      if (host.process) fired();
      host.crash();
    });
  }

  /** Cuts the power. Each unsynced change survives, perhaps torn, with the given chance. */
  powerOff(ids: readonly number[], keepChance = 0): void {
    this.each("power-loss", ids, (host) => host.crash(keepChance));
  }

  /** Stops a replica cleanly, like SIGTERM, and calls `stopped` once it is down. */
  stop(id: number, stopped = (): void => {}): void {
    let left = this.hostsOf(id).length;
    this.each("stop", [id], (host) => host.stop(() => --left === 0 && stopped()));
  }

  /** Gives replicas another application. One that is up, as a liar may be, is killed first. */
  install(app: Application, ...ids: number[]): void {
    this.each(`install version ${app.version} on`, ids, (host) => {
      host.crash();
      host.config = { ...host.config, app };
    });
  }

  /** Starts replicas that are down. */
  start(...ids: number[]): void {
    this.each("start", ids, (host) => host.start());
  }

  /** Has members stop their cores and start new ones, while their processes live on. */
  replaceCores(...ids: number[]): void {
    this.strike("replace-core", ids, (host, fired) => host.replaceCore(fired));
  }

  pause(...ids: number[]): void {
    this.strike("pause", ids, ({ process }, fired) => {
      if (process) fired();
      process?.pause();
    });
  }

  resume(...ids: number[]): void {
    this.each("resume", ids, (host) => host.process?.resume());
  }

  /** Stops a replica and takes its data. Its next start is a rejoin. */
  wipe(id: number): void {
    this.monitor.excuse(id);
    this.each("wipe", [id], (host) => host.wipe());
  }

  /** Swallows all that is sent from one group of addresses to another. */
  cut(from: readonly number[], to: readonly number[]): void {
    this.sever(from, to, this.inject(`the cut from ${from.join()} to ${to.join()}`));
  }

  /** Cuts two groups of addresses off from each other, both ways. */
  partition(some: readonly number[], others: readonly number[]): void {
    const fired = this.inject(`the partition of ${some.join()} from ${others.join()}`);
    this.sever(some, others, fired);
    this.sever(others, some, fired);
  }

  /** Cuts these replicas off from the others, both ways. Clients still reach them. */
  isolate(...ids: number[]): void {
    const others = this.ids.filter((id) => !ids.includes(id));
    this.partition(ids, others);
  }

  /** Delays all that is sent from one address to another. */
  slow(from: number, to: number, extraMs: number): void {
    this.links.slow(from, to, extraMs, this.inject(`the slow link from ${from} to ${to}`));
  }

  heal(): void {
    this.note("heal");
    this.links.mend();
  }

  /** Drops the messages between replicas that match, until the result is called. */
  drop(matches: (envelope: Envelope) => boolean): () => void {
    return this.post.intercept(firing(matches, this.inject("the drop")));
  }

  // Watching.

  /** Shows `tap` each message between replicas as it is sent, until the result is called. */
  tap(tap: (envelope: Envelope) => void): () => void {
    return this.post.intercept((envelope) => {
      tap(envelope);
      return false;
    });
  }

  /** Gives a list that grows with each matching message that a replica sends. */
  record(matches: (envelope: Envelope) => boolean = () => true): Envelope[] {
    const seen: Envelope[] = [];
    this.tap((envelope) => {
      if (matches(envelope)) seen.push(envelope);
    });
    return seen;
  }

  listen(listener: (replica: number, event: CoreEvent) => void): void {
    this.listeners.push(listener);
  }

  note(text: string): void {
    this.trace?.(`** ${text}`);
  }

  /** One line per replica. An instance is view:committed, with "?" if the view has not settled. */
  overview(): string {
    const lines = this.ids.map((id) => {
      const role = this.options.byzantine?.[id]?.map(({ name }) => ` [${name}]`).join("") ?? "";
      if (!this.host(id).core) return `  r${id}${role} down`;
      const { height, voting, snapshotHeight, instances } = this.report(id);
      const views = instances.map((i) => `${i.view}${i.settled ? "" : "?"}:${i.committed}`);
      const status = `height ${height}, snapshot ${snapshotHeight}${voting ? "" : ", not voting"}`;
      return `  r${id}${role} ${status}, instances ${views.join(" ")}`;
    });
    for (const { address, waiting, session } of this.clients) {
      if (waiting > 0) lines.push(`  c${address} awaits ${waiting} at r${session.replica}`);
    }
    return lines.join("\n");
  }

  // For hosts.

  syncMs(): number {
    return this.random.between(0.1, this.options.syncMsMax ?? 0.5);
  }

  offloadMs(): number {
    return this.random.between(0, this.options.offloadMsMax ?? 0.5);
  }

  observe(host: SimHost, event: CoreEvent): void {
    if (event.kind !== "phase") this.trace?.(`r${host.id} ${describe(event)}`);
    if (host.tactics) return;
    if (event.kind === "step") this.counts.add(event.step);
    if (event.kind === "upgraded") this.counts.add("upgraded");
    if (event.kind === "rejected") this.counts.add("lie-rejected");
    this.monitor.event(host.id, event);
    for (const listener of this.listeners) listener(host.id, event);
  }

  /** Tells both ends of each of a host's links that it is up. */
  linkUp(host: SimHost): void {
    this.announce(host, (peer) => {
      if (!host.member || !peer.member || !shakeHands(host.config, peer.config)) return;
      peer.tell((member) => member.onPeerUp(host.id));
      host.tell((member) => member.onPeerUp(peer.id));
    });
  }

  linkDown(host: SimHost): void {
    this.announce(host, (peer) => {
      if (!host.member) peer.tell((member) => member.onPeerDown(host.id));
    });
  }

  private announce(host: SimHost, tell: (peer: SimHost) => void): void {
    this.scheduler.after(this.links.weather.latencyMs, () => {
      for (const peer of this.hosts.flat()) if (peer.id !== host.id) tell(peer);
    });
  }

  private advance(endMs: number, reached: () => boolean): boolean {
    const { scheduler, monitor } = this;
    for (let stepsLeft = STEPS_PER_INSTANT_MAX; stepsLeft > 0; stepsLeft--) {
      if (monitor.violation) throw monitor.violation;
      if (reached()) return true;
      if (scheduler.nextMs > endMs) return false;
      if (scheduler.nextMs > scheduler.nowMs) stepsLeft = STEPS_PER_INSTANT_MAX;
      scheduler.step();
    }
    throw new Violation("progress", `events follow each other without end\n${this.overview()}`);
  }

  private each(verb: string, ids: readonly number[], act: (host: SimHost) => void): void {
    for (const id of ids) {
      this.note(`${verb} r${id}`);
      this.hostsOf(id).forEach(act);
    }
  }

  /** Like `each`, for a fault that may find nothing to strike. */
  private strike(
    verb: string,
    ids: readonly number[],
    act: (host: SimHost, fired: () => void) => void,
  ): void {
    for (const id of ids) {
      const fired = this.inject(`${verb} r${id}`);
      this.each(verb, [id], (host) => act(host, fired));
    }
  }

  private sever(from: readonly number[], to: readonly number[], fired: () => void): void {
    this.note(`cut ${from.join()} > ${to.join()}`);
    for (const a of from) for (const b of to) this.links.cut(a, b, fired);
  }
}

/** Starts every replica, and runs until they have all opened their files. */
export function simulate(options: SimOptions): Simulation {
  const sim = new Simulation(options);
  for (const id of sim.ids) for (const host of sim.hostsOf(id)) host.start();
  sim.until("the replicas start", () => sim.ids.every((id) => sim.host(id).core));
  return sim;
}
