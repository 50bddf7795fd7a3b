import { defined } from "../formats/assert.js";
import { PROTOCOLS, sizesOf } from "../formats/protocols.js";
import { Assigns } from "./admission/assigns.js";
import { Forwarder } from "./admission/forwarder.js";
import { Mempool } from "./admission/mempool.js";
import { RequestRouter } from "./admission/router.js";
import { Checkpoints } from "./certificates/checkpoints.js";
import { Proofs } from "./certificates/proofs.js";
import type { Point } from "./chain.js";
import type { CoreConfig } from "./config.js";
import { InstanceHandle, type HandleHost } from "./consensus/handle.js";
import { INSTANCE_TYPES } from "./consensus/types.js";
import type { Env } from "./env.js";
import { type ExecutedBlock, Executor } from "./execution/executor.js";
import { dqbft } from "./ordering/dqbft/dqbft.js";
import type { Ordering } from "./ordering/ordering.js";
import { singlePrimary } from "./ordering/single-primary.js";
import { Pacemaker } from "./pacemaker/pacemaker.js";
import { ProgressTimers } from "./pacemaker/progress-timers.js";
import { Heartbeat } from "./peers/heartbeat.js";
import { Peers } from "./peers/peers.js";
import { Readiness } from "./peers/readiness.js";
import type { Ports } from "./ports.js";
import { Cursors } from "./progress.js";
import { Replies } from "./replies.js";
import { KeyTable } from "./rules/access.js";
import { Snapshots } from "./snapshots/snapshots.js";

const ORDERING_TYPES = { dqbft, "single-primary": singlePrimary };

/** The parts of one replica's core, and how they are wired to each other. */
export class Assembly {
  /** Instances that have work to do. */
  readonly changedHandles = new Set<InstanceHandle>();
  readonly env: { -readonly [Key in keyof Env]: Env[Key] };
  readonly peers: Peers;
  readonly readiness: Readiness;
  readonly cursors: Cursors;
  readonly checkpoints: Checkpoints;
  readonly handles: readonly InstanceHandle[];
  readonly heartbeat: Heartbeat;
  readonly pacemaker: Pacemaker;
  readonly mempool: Mempool;
  readonly assigns = new Assigns();
  readonly ordering: Ordering;
  readonly timers: ProgressTimers;
  readonly keys: KeyTable;
  readonly forwarder: Forwarder;
  readonly router: RequestRouter;
  readonly replies: Replies;
  readonly executor: Executor;
  readonly proofs: Proofs;
  readonly snapshots: Snapshots;

  constructor(config: CoreConfig, ports: Ports, wake: () => void) {
    const { id, replicas, protocol } = config;
    const type = INSTANCE_TYPES[PROTOCOLS[protocol].instance];
    const orderingType = ORDERING_TYPES[PROTOCOLS[protocol].ordering];
    const instances = orderingType.instances(replicas);
    const peers = (this.peers = new Peers(id, replicas, () => this.env.ticks));
    const env = (this.env = createEnv(config, ports, peers, wake));

    this.readiness = new Readiness(env, () => this.onVotingChanged());
    const cursors = (this.cursors = new Cursors(env, instances));
    this.checkpoints = new Checkpoints(env, type.needsCheckpoints, instances, (source) =>
      this.onStable(source),
    );
    const host: HandleHost = {
      type,
      checkpoints: this.checkpoints,
      leader: (instance, view) => orderingType.leader(replicas, instance, view),
      mayVote: (handle, position, payload) => this.ordering.mayVote(handle, position, payload),
      changed: (handle) => {
        this.changedHandles.add(handle);
        wake();
      },
      noteSigned: (from, instance, vote) => this.heartbeat.noteSigned(from, instance, vote),
      spend: (peer, bytes) => peers.spend(peer, bytes),
    };
    const handles = (this.handles = Array.from(
      { length: instances },
      (_, i) => new InstanceHandle(env, i, host),
    ));
    this.heartbeat = new Heartbeat(env, handles, peers, () => ({
      height: this.executor.height,
      checkpointHeight: this.checkpoints.stable.height,
    }));
    const pacemaker = (this.pacemaker = new Pacemaker(env, handles, type.wishesNeeded(env), {
      lost: (replica) => peers.lost(replica),
      announce: () => this.heartbeat.sendToAll(),
    }));

    const { assigns } = this;
    const mempool = (this.mempool = new Mempool(env.clock));
    const ordering = (this.ordering = orderingType.create({
      env,
      handles,
      cursors,
      mempool,
      assigns,
      pacemaker,
    }));
    this.timers = new ProgressTimers(env, ordering, cursors, pacemaker);
    const keys = (this.keys = new KeyTable(config.clients));
    this.forwarder = new Forwarder(env, ordering, cursors, assigns, pacemaker);
    this.router = new RequestRouter(env, ordering, keys, mempool, assigns, this.forwarder);
    this.replies = new Replies(env);
    this.executor = new Executor(env, ordering, cursors, keys, this.checkpoints, {
      admitted: (request) => this.router.hasChecked(request),
      executed: (block) => this.onBlock(block),
    });
    this.proofs = new Proofs(env, this.executor.height);
    this.snapshots = new Snapshots(env, {
      height: () => this.executor.height,
      trim: (points) => this.trim(points),
      suspend: () => this.executor.suspend(),
      resume: () => this.followState(),
    });
  }

  /** Takes up whatever the state store holds: at a start, and after a state transfer. */
  followState(): void {
    this.cursors.load();
    for (const handle of this.handles) {
      const cursor = this.cursors.at(handle.id);
      if (handle.chain.holds(cursor)) handle.chain.commit(cursor.position);
      else handle.chain.rebase(cursor);
      handle.changed();
    }
    this.executor.resume();
    this.ordering.reset?.();
    this.checkpoints.load();
    this.proofs.jump(this.executor.height);
    this.router.clear();
  }

  onStable(source: number): void {
    const { positions, hashes } = this.checkpoints.stable;
    for (const [id, hash] of hashes.entries()) {
      const handle = defined(this.handles[id], "a checkpointed instance");
      handle.fetcher.commit({ position: positions[id] ?? 0, hash }, source);
      handle.changed();
    }
  }

  private onVotingChanged(): void {
    this.env.voting = this.readiness.voting;
    for (const handle of this.handles) handle.changed();
    this.router.onView(this.ordering.handleOf(this.env.id));
  }

  private onBlock(block: ExecutedBlock): void {
    const { statement, logBytesBefore, logBytes, snapshotWanted } = block;
    const done = this.replies.hold(block.tree, this.router.onBlock(block));
    // Blocks this old were proved long ago. A replica that replays them signs only if it is asked.
    const old =
      this.ordering.orderHandle.instance.certified > statement.height + this.env.rules.window;
    this.proofs.onBlock(statement, old ? [] : block.collectors, done);
    this.snapshots.afterBlock(
      statement.height,
      logBytesBefore,
      logBytes,
      this.cursors.all(),
      snapshotWanted,
    );
  }

  /** D7: writes all that is still needed again, so that the journal before it can go. */
  private trim(points: readonly Point[]): void {
    let oldest = this.env.journal.end();
    for (const handle of this.handles) {
      handle.chain.rebase(defined(points[handle.id], "a snapshot's cursor"));
      oldest = Math.min(oldest, handle.chain.oldestLocation(), handle.instance.save());
    }
    this.checkpoints.save();
    this.readiness.save();
    this.pacemaker.save();
    this.env.journal.trim(oldest);
    this.env.count("log-trimmed");
  }
}

function createEnv(config: CoreConfig, ports: Ports, peers: Peers, wake: () => void): Env {
  const { clock, network, journal, state, snapshots, crypto, signer } = ports;
  return {
    ticks: 0,
    ...config,
    ...sizesOf(config.protocol, config.replicas),
    ...{ clock, network, journal, state, snapshots, crypto, signer, wake },
    offload: (job, done) => ports.offload(job, done),
    observe: (event) => ports.observe(event),
    voting: false,
    heard: (replica) => peers.heard(replica),
    count: (step, instance) => ports.observe({ kind: "step", step, instance }),
    reject: (from, reason) => {
      peers.onRejected(from);
      ports.observe({ kind: "rejected", from, reason });
    },
  };
}
