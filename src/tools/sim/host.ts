/** One simulated machine, which runs the shipped core on the shipped storage and ThreshSign. */
import type { CoreConfig } from "../../core/config.js";
import { type CoreEvent, UpgradeError } from "../../core/events.js";
import { Member } from "../../core/member.js";
import type { Ports } from "../../core/ports.js";
import type { ReplicaCore } from "../../core/replica.js";
import { runBlockJob } from "../../core/rules/jobs.js";
import { type Crypto, runJob, type Transferring } from "../../crypto/contract.js";
import { StorageError } from "../../files/errors.js";
import type { ClientMessage, ServerMessage } from "../../formats/generated/client.js";
import type { PeerMessage } from "../../formats/generated/peer.js";
import { SALT_BYTES } from "../../host/storage/log/format.js";
import { MemoryBackend } from "../../host/storage/state/memory-backend.js";
import type { HashLater } from "../../host/storage/state/unnamed.js";
import { logRulesOf, openStores, type Stores } from "../../host/storage/stores.js";
import type { Tactics } from "./adversaries/behaviour.js";
import { SimDisk } from "./disk.js";
import { Probe } from "./probe.js";
import { SimProcess } from "./process.js";
import type { Random } from "./random.js";
import type { SimSigner } from "./signer.js";
import type { Processor, SimWorld } from "./world.js";

/** A client's end of a connection. */
export interface Caller {
  readonly key: Uint8Array;
  receive(message: ServerMessage, busyMs: number): void;
  closed(): void;
}

export interface HostWorld extends SimWorld {
  syncMs(): number;
  offloadMs(): number;
  observe(host: SimHost, event: CoreEvent): void;
  linkUp(host: SimHost): void;
  linkDown(host: SimHost): void;
}

/** Small, so that even a short run starts segments, reads them back and deletes them. */
const LOG_TUNING = { segmentBytes: 24_000, cacheBytes: 2000, padding: false };
const INDEX_PATH = "data/state";
const BYZANTINE_RESTART_MS = 300;

function handOver<T extends object>(value: T): T {
  return structuredClone(value, { transfer: [...((value as Transferring).transfer ?? [])] });
}

export class SimHost {
  readonly id: number;
  readonly probe: Probe;
  /** Undefined while the replica is down or still opening its files. */
  member: Member | undefined;
  stores: Stores | undefined;
  process: SimProcess | undefined;
  disk: SimDisk;
  /** The state database, which changes only by whole, finished writes. In version 2 it is an index. */
  database = new Map<string, Uint8Array>();
  /** Set on a Byzantine host. */
  tactics: Required<Tactics> | undefined;
  /** How fast its clock will run from its next start. */
  clockRate = 1;
  /** What each of its syncs takes on top of the usual. */
  extraSyncMs = 0;
  processor: Processor | undefined;
  /** Why it last stopped by itself. */
  failure: unknown;
  /** Set when its disk is broken on purpose: a StorageError is then no violation. */
  damaged = false;
  /** Set when its index is broken on purpose. Once it finds that out, it starts again without one. */
  indexDamaged = false;
  private formatted = false;
  private rejoining = false;
  private readonly callers = new Map<number, Caller>();
  private readonly awaitingStop: (() => void)[] = [];
  private connections = 0;
  private quotaUsedUntilMs = -Infinity;

  constructor(
    private readonly sim: HostWorld,
    public config: CoreConfig,
    readonly crypto: Crypto,
    readonly signer: SimSigner | undefined,
    private readonly random: Random,
  ) {
    this.id = config.id;
    this.probe = new Probe(this, sim.inject);
    this.disk = this.newDisk();
    this.processor = sim.options.processor;
  }

  syncMs(): number {
    return this.sim.syncMs() + this.extraSyncMs;
  }

  get core(): ReplicaCore | undefined {
    return this.member?.core;
  }

  start(): void {
    if (this.process) return;
    const { sim, random } = this;
    const process = new SimProcess(sim.scheduler, this.clockRate, (error) => this.halt(error));
    const defer = (delayMs: number, run: () => void): void => process.after(delayMs, run);
    const rules = logRulesOf(this.config.version, this.config.rules);
    const hashLater: HashLater = (data, done) =>
      process.after(sim.offloadMs(), () => done(this.crypto.hash(data)));
    this.process = process;
    this.failure = undefined;
    process.run(() =>
      openStores(
        {
          fs: this.disk.mount(process),
          directory: "data",
          backend: new MemoryBackend(defer, this.database, sim.syncMs()),
          defer,
          hash: this.crypto.hash,
          createWith: this.formatted ? undefined : random.bytes(SALT_BYTES),
          onDamage: (error) => {
            if (!this.damaged) throw error;
            sim.counts.add("damaged-chunk");
          },
          log: { ...LOG_TUNING, ...sim.options.log },
          state: { ...sim.options.state },
          logged: rules && {
            rules,
            seed: this.id,
            hashLater: sim.options.pools?.[this.id] && hashLater,
          },
        },
        (stores) => this.boot(process, stores),
      ),
    );
  }

  /** Ends the process. With `keepChance`, the power fails too, and unsynced data is at risk. */
  crash(keepChance?: number): void {
    if (this.process) {
      this.process.kill();
      const wasUp = this.member !== undefined;
      this.member?.stop();
      this.sim.monitor.stopped(this.id);
      this.process = this.member = this.stores = undefined;
      // A Byzantine host's signer may be serving its twin, or its tactics.
      if (!this.tactics) this.signer?.reboot();
      for (const caller of this.callers.values()) caller.closed();
      this.callers.clear();
      if (wasUp) this.sim.linkDown(this);
      for (const stopped of this.awaitingStop.splice(0)) stopped();
    }
    if (keepChance !== undefined) this.disk.losePower(keepChance);
  }

  /** What SIGTERM does. `stopped` is called once the process has ended, in whatever way. */
  stop(stopped: () => void): void {
    if (!this.process) return stopped();
    this.awaitingStop.push(stopped);
    if (!this.member) return this.crash();
    // Storage has work of its own after a callback, which the process must be there for.
    this.tell((member) => member.leave(() => this.process?.after(0, () => this.crash())));
  }

  /** What `destiny rejoin` does: the data goes, and the signer stays. */
  wipe(): void {
    this.crash();
    this.disk = this.newDisk();
    this.database = new Map();
    this.formatted = false;
    this.rejoining = true;
  }

  /** Stops the core and starts another, in one process and on the same open files and links. */
  replaceCore(fired: () => void): void {
    const { process, stores } = this;
    if (!process || !stores) return;
    this.tell((member) => {
      if (!member.core) return;
      fired();
      member.stop(() => this.startCore(member, process, stores));
    });
  }

  /** Gives the member an event. */
  tell(event: (member: Member) => void): void {
    const { member } = this;
    if (member) this.process?.run(() => event(member));
  }

  receive(from: number, message: PeerMessage): void {
    const passed = this.tactics ? this.tactics.incoming(from, message) : message;
    if (passed) this.takeIn((member) => member.onPeerMessage(from, passed));
  }

  /** Gives the way to send on a new connection, or undefined if nothing listens. */
  connect(caller: Caller): ((message: ClientMessage) => void) | undefined {
    if (!this.member) return undefined;
    const connection = ++this.connections;
    this.callers.set(connection, caller);
    return (message) => {
      if (!this.callers.has(connection)) return caller.closed();
      const passed = this.tactics ? this.tactics.fromClient(message) : message;
      if (passed) this.takeIn((member) => member.onClientMessage(connection, caller.key, passed));
    };
  }

  private takeIn(message: (member: Member) => void): void {
    this.tell((member) => {
      this.spend("messageMs");
      message(member);
    });
  }

  private spend(work: "messageMs" | "jobMs" | "commandMs"): void {
    if (this.processor) this.process?.spend(this.processor[work]);
  }

  private drawQuota(process: SimProcess): void {
    const quota = this.processor?.quota;
    if (!quota) return;
    const gapMs = 1000 / quota.perSecond;
    const nowMs = this.sim.nowMs + process.busyMs;
    this.quotaUsedUntilMs = Math.max(this.quotaUsedUntilMs, nowMs - quota.burst * gapMs) + gapMs;
    process.spend(this.quotaUsedUntilMs - nowMs);
  }

  private boot(process: SimProcess, stores: Stores): void {
    this.formatted = true;
    if (stores.journal.tornTail) this.sim.counts.add("torn-tail-cut");
    this.member = new Member();
    this.stores = stores;
    this.startCore(this.member, process, stores);
    this.sim.linkUp(this);
  }

  private startCore(member: Member, process: SimProcess, stores: Stores): void {
    const { sim, id, config, tactics } = this;
    sim.monitor.started(id, config.app.version);
    const app = { ...config.app };
    app.execute = (command, context) => {
      sim.monitor.executing(id, context.sequence, command);
      this.spend("commandMs");
      this.drawQuota(process);
      return config.app.execute(command, context);
    };
    const ports = this.ports(process, stores);
    member.start({
      config: { ...config, app },
      ports: tactics?.ports(ports) ?? ports,
      rejoin: this.rejoining ? { recorded: () => (this.rejoining = false) } : undefined,
      instanceType: sim.options.instanceType,
    });
    if (tactics) this.probe.rewriteProposals(tactics.proposing);
  }

  private ports(process: SimProcess, { journal, state, snapshots }: Stores): Ports {
    const { sim, id, crypto, tactics } = this;
    const signer = this.signer?.port;
    const sizes = sim.options.pools?.[id];
    const guarded =
      <T>(done: (result: T) => void) =>
      (result: T) =>
        process.run(() => done(result));
    const send = (to: number, message: PeerMessage): void => {
      if (to === id || !(to < this.config.replicas)) throw new RangeError(`Sent to replica ${to}`);
      const passed = tactics ? tactics.outgoing(to, message) : message;
      if (passed) sim.post.send(id, to, passed, process.busyMs);
    };
    return {
      clock: process,
      journal,
      state,
      snapshots,
      crypto,
      pooled: sim.options.pooled,
      network: {
        send,
        broadcast: (message) => {
          for (let to = 0; to < this.config.replicas; to++) if (to !== id) send(to, message);
        },
        reply: (connection, message) => {
          sim.monitor.replied(id, message);
          const passed = tactics ? tactics.toClient(message) : message;
          if (passed) this.callers.get(connection)?.receive(passed, process.busyMs);
        },
      },
      signer: signer && {
        share: (claim, withShare, done) => signer.share(claim, withShare, guarded(done)),
        continue: (claim, done) => signer.continue(claim, guarded(done)),
        observe: (claim, output, done) => signer.observe(claim, output, guarded(done)),
      },
      offload: (job, done) =>
        process.after(sim.offloadMs(), () => {
          this.spend(sim.options.pooled ? "messageMs" : "jobMs");
          done(runJob(crypto, job));
        }),
      pooling: sizes && {
        ...sizes,
        run: (job, done) => {
          // As between threads, whatever is handed over is no longer there for its sender.
          const sent = handOver(job);
          process.after(sim.offloadMs(), () => {
            this.spend("jobMs");
            done(handOver(runBlockJob(crypto, sent)));
          });
        },
      },
      observe: (event: CoreEvent) => sim.observe(this, event),
    };
  }

  private halt(error: unknown): void {
    const { sim } = this;
    sim.note(`replica ${this.id} stops: ${String(error)}`);
    if (this.indexDamaged && error instanceof StorageError && error.path === INDEX_PATH) {
      return this.discardIndex();
    }
    this.failure = error;
    if (error instanceof UpgradeError) sim.counts.add("upgrade-refused");
    else if (!(this.damaged && error instanceof StorageError)) sim.monitor.halted(this.id, error);
    this.crash();
    if (this.tactics) sim.scheduler.after(BYZANTINE_RESTART_MS, () => this.start());
  }

  private discardIndex(): void {
    this.sim.counts.add("index-discarded");
    const stopping = this.awaitingStop.length > 0;
    this.crash();
    this.database = new Map();
    this.indexDamaged = false;
    if (!stopping) this.start();
  }

  private newDisk(): SimDisk {
    return new SimDisk(this.random, this.sim.counts, () => this.syncMs());
  }
}
