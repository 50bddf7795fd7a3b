import { instanceCount, PROTOCOLS } from "../formats/protocols.js";
import { Admission } from "./admission/admission.js";
import { Assigns } from "./admission/assigns.js";
import { Backlog } from "./admission/backlog.js";
import { Forwarder } from "./admission/forwarder.js";
import { Mempool } from "./admission/mempool.js";
import { PendingRequests } from "./admission/pending-requests.js";
import { QueueSpace } from "./admission/queue-space.js";
import { RequestRouter } from "./admission/router.js";
import { Checkpoints } from "./certificates/checkpoints.js";
import { Proofs } from "./certificates/proofs.js";
import { Compactor } from "./compactor.js";
import type { CoreConfig } from "./config.js";
import { HostedInstance, type InstanceHost } from "./consensus/hosted-instance.js";
import type { InstanceType } from "./consensus/instance.js";
import { Prechecks } from "./consensus/prechecks.js";
import { createEnv, type WholeEnv } from "./env.js";
import { Executor } from "./execution/executor.js";
import { History } from "./history/history.js";
import { Upgrade } from "./history/upgrade.js";
import { dqbft } from "./ordering/dqbft/dqbft.js";
import type { Ordering } from "./ordering/ordering.js";
import { singlePrimary } from "./ordering/single-primary.js";
import { CommitWatches } from "./pacemaker/commit-watches.js";
import { LeaderMonitor } from "./pacemaker/monitor.js";
import { Pacemaker } from "./pacemaker/pacemaker.js";
import { Steering } from "./pacemaker/steering.js";
import { Heartbeat } from "./peers/heartbeat.js";
import { Peers } from "./peers/peers.js";
import { Readiness } from "./peers/readiness.js";
import { Relays } from "./peers/relays.js";
import type { Ports } from "./ports.js";
import { type Progress, ProgressTracker } from "./progress.js";
import { Recovery } from "./recovery.js";
import { Replies } from "./replies.js";
import { Snapshots } from "./snapshots/snapshots.js";
import { Sync } from "./sync/sync.js";
import { Yardstick } from "./timing/yardstick.js";

const ORDERING_TYPES = { dqbft, "single-primary": singlePrimary };

/**
 * The parts of one replica's core. Each is built from those above it, so a write passes through them
 * one way: what a later stage has to say to an earlier one, `ReplicaCore` carries there as a value.
 */
export class Assembly {
  readonly peers: Peers;
  readonly env: WholeEnv;
  readonly progress: Progress;
  readonly sync: Sync;
  readonly checkpoints: Checkpoints;
  /** Instances that have work to do. */
  readonly changed = new Set<HostedInstance>();
  readonly handles: readonly HostedInstance[];
  readonly yardstick: Yardstick;
  readonly relays: Relays;
  readonly heartbeat: Heartbeat;
  readonly pacemaker: Pacemaker;
  readonly monitor: LeaderMonitor;
  readonly mempool: Mempool;
  readonly assigns = new Assigns();
  readonly ordering: Ordering;
  readonly watches: CommitWatches;
  readonly steering: Steering;
  readonly space: QueueSpace;
  readonly pending: PendingRequests;
  readonly forwarder: Forwarder;
  readonly router: RequestRouter;
  readonly admission: Admission;
  readonly history: History;
  readonly executor: Executor;
  readonly proofs: Proofs;
  readonly replies: Replies;
  readonly readiness: Readiness;
  readonly compactor: Compactor;
  readonly recovery: Recovery;
  readonly snapshots: Snapshots;
  readonly upgrade: Upgrade;

  constructor(config: CoreConfig, ports: Ports, type: InstanceType, wake: () => void) {
    const { id, replicas, protocol } = config;
    const { changed, assigns } = this;
    const orderingType = ORDERING_TYPES[PROTOCOLS[protocol].ordering];
    const peers = (this.peers = new Peers(
      id,
      replicas,
      () => this.env.ticks,
      () => this.env.delay.overloaded,
    ));
    const env = (this.env = createEnv(config, ports, peers, wake));
    const progress = (this.progress = new ProgressTracker(env.blockRules.readHead(env.state)));

    // Consensus.
    const sync = (this.sync = new Sync(env));
    const checkpoints = (this.checkpoints = new Checkpoints(env, () =>
      this.recovery.followCheckpoint(),
    ));
    const leader: InstanceHost["leader"] = (instance, view) =>
      orderingType.leader(replicas, instance, view);
    const prechecks = new Prechecks(env);
    const host = { type, sync, checkpoints, prechecks, peers, changed, leader };
    const handles = (this.handles = Array.from(
      { length: instanceCount(config) },
      (_, instance) => new HostedInstance(env, instance, host),
    ));

    // Peers and leaders.
    const yardstick = (this.yardstick = new Yardstick(env, this.sync.sources, type.commitTrips));
    const relays = (this.relays = new Relays(env, handles, yardstick, (peer) =>
      this.heartbeat.send([peer]),
    ));
    this.heartbeat = new Heartbeat(
      env,
      handles,
      peers,
      progress,
      checkpoints,
      yardstick,
      (peer) => ({
        relay: relays.askedOf(peer),
        ...this.upgrade.stamp(),
      }),
    );
    const pacemaker = (this.pacemaker = new Pacemaker(env, handles, type.wishesNeeded(env), () =>
      this.heartbeat.sendToAll(),
    ));
    const monitor = (this.monitor = new LeaderMonitor(env, yardstick, pacemaker, (replica) =>
      peers.lost(replica),
    ));

    // Ordering.
    const mempool = (this.mempool = new Mempool(env.clock));
    const parts = { env, handles, progress, mempool, assigns, pacemaker, monitor };
    const ordering = (this.ordering = orderingType.create(parts));
    this.watches = new CommitWatches(env, ordering, progress, monitor);
    this.steering = new Steering(env, ordering.orderHandle, pacemaker);

    // Admission.
    const backlog = new Backlog(env, mempool);
    const space = (this.space = new QueueSpace(env, backlog, (a) => this.router.standingOf(a)));
    const pending = (this.pending = new PendingRequests(space));
    this.forwarder = new Forwarder(env, ordering, progress, assigns, monitor);
    this.router = new RequestRouter(
      env,
      ordering,
      pending,
      mempool,
      assigns,
      this.forwarder,
      backlog,
    );
    this.admission = new Admission(env, space, pending, this.router);

    // Execution, proof and reply.
    const history = (this.history = new History(progress, (record) => this.readiness.save(record)));
    this.executor = new Executor(env, ordering, progress, pending, history);
    this.proofs = new Proofs(env, yardstick, progress.head.height);
    this.replies = new Replies(env, pending);

    // Starting and catching up.
    this.readiness = new Readiness(env, (voting) => {
      env.voting = voting;
      for (const handle of handles) handle.changed();
      this.router.onView(ordering.handleOf(id));
    });
    this.compactor = new Compactor(env, handles, () => this.recovery.save());
    this.recovery = new Recovery(this);
    this.snapshots = new Snapshots(env, sync, progress, this.recovery);
    this.upgrade = new Upgrade(env, history, progress, ordering.orderHandle, this.snapshots, () =>
      this.heartbeat.sendToAll(),
    );
  }
}
