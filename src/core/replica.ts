import { defined } from "../formats/assert.js";
import type { RoleName } from "../formats/cluster/configuration.js";
import type { ClientMessage, Report } from "../formats/generated/client.js";
import type { JournalRecord } from "../formats/generated/journal.js";
import type { PeerMessage, Status } from "../formats/generated/peer.js";
import { KIB } from "../formats/limits.js";
import { Assembly } from "./assembly.js";
import type { CoreConfig } from "./config.js";
import type { Lane } from "./consensus/handle.js";
import { TICKS_PER_TIMEOUT } from "./env.js";
import type { Ports } from "./ports.js";

/** What a small request for help is charged against a peer's budget. */
const ASK_BYTES = 16 * KIB;
const IDLE_TICKS = 2 * TICKS_PER_TIMEOUT;

/**
 * One replica, as a synchronous and deterministic machine. Events come in through these methods and
 * through the ports' callbacks; effects go out through the ports. Any throw must stop the replica.
 */
export class ReplicaCore {
  private readonly parts: Assembly;
  /** The view of each instance that the rest of the replica has been told of. */
  private readonly views: number[];
  private started = false;
  private awake = false;
  /** The last tick in which anything but a heartbeat came. */
  private busyAtTick = 0;

  constructor(config: CoreConfig, ports: Ports) {
    this.parts = new Assembly(config, ports, () => this.wake());
    this.views = this.parts.lanes.map(() => 0);
  }

  /** Replays the journal, record by record, before `start`. */
  restore({ instance, body }: JournalRecord): void {
    const { parts } = this;
    const record = defined(body, "a journal record of a known kind");
    if (record.$case === "checkpoint") parts.checkpoints.stable = record.value;
    else if (record.$case === "rejoining") parts.readiness.rejoining = record.value;
    else if (record.$case === "viewProof") parts.pacemaker.restore(instance, record.value);
    else defined(parts.lanes[instance], "a journal record's instance").restore(record);
  }

  /** `rejoin` says that the replica's data was lost, so it must catch up before it votes. */
  start({ rejoin }: { rejoin: boolean }): void {
    const { parts } = this;
    parts.readiness.start(rejoin);
    parts.followState();
    for (const lane of parts.lanes) lane.instance.start();
    parts.onStable(parts.env.id);
    parts.snapshots.start();
    this.started = true;
    this.scheduleTick();
    this.wake();
  }

  onPeerUp(peer: number): void {
    this.parts.peers.onHeard(peer);
    this.parts.heartbeat.send([peer]);
  }

  onPeerDown(peer: number): void {
    this.parts.peers.onLost(peer);
  }

  onPeerMessage(from: number, { body }: PeerMessage): void {
    const { env, peers, lanes, pacemaker, desk, proofs, checkpoints } = this.parts;
    if (peers.ignored(from)) return;
    peers.onHeard(from);
    if (body?.$case !== "status") this.busyAtTick = env.ticks;
    this.wake();
    switch (body?.$case) {
      case "instance": {
        const lane = lanes[body.value.instance];
        if (!lane || !body.value.body) return env.reject(from, "unknown-instance");
        return lane.receive(from, body.value.body);
      }
      case "status":
        return this.onStatus(from, body.value);
      case "wishes":
        return pacemaker.onWishes(from, body.value);
      case "viewProof":
        for (const wishes of body.value.wishes.slice(0, 2 * env.replicas)) {
          if (!peers.ignored(from)) pacemaker.onWishes(from, wishes);
        }
        return;
      case "ask":
        for (const [lane, position] of this.parts.heartbeat.onAsk(from, body.value)) {
          this.parts.ordering.onAsk?.(lane, position);
        }
        return;
      case "forwardedRequest":
        return desk.onForwardedRequest(from, body.value);
      case "forwardedAssign":
        return desk.onAssign({ kind: "peer", id: from }, body.value);
      case "execSig":
        return proofs.onShare(from, body.value);
      case "execProof":
        return proofs.onProof(from, body.value);
      case "execAsk":
        return peers.spend(from, ASK_BYTES) ? proofs.onAsk(from, body.value.height) : undefined;
      case "checkpointShare":
        return checkpoints.onShare(from, body.value);
      case "checkpoint":
        return checkpoints.onCheckpoint(from, body.value);
      case "snapshot":
        return this.parts.snapshots.receive(from, body.value);
      case undefined:
        return env.reject(from, "empty-message");
    }
  }

  /** `key` is the public key with which the connection was authenticated. */
  onClientMessage(connection: number, key: Uint8Array, { body }: ClientMessage): void {
    const { desk, env } = this.parts;
    this.busyAtTick = env.ticks;
    this.wake();
    switch (body?.$case) {
      case "submit":
        return desk.onSubmit(connection, key, body.value);
      case "assign":
        return desk.onAssign({ kind: "client", id: connection }, body.value, key);
      case "reportQuery":
        return env.network.reply(connection, { body: { $case: "report", value: this.report() } });
      case undefined:
        return desk.onSubmit(connection, key, { request: undefined, urgent: false });
    }
  }

  onClientClosed(connection: number): void {
    this.parts.desk.onClosed(connection);
  }

  /** Undefined for an unknown or revoked key. */
  roleOf(key: Uint8Array): RoleName | undefined {
    return this.parts.keys.roleOf(this.parts.env.state, key);
  }

  report(): Report {
    const { env, executor, ordering, lanes, desk, snapshots } = this.parts;
    const lag = ordering.orderLane.instance.certified - executor.height;
    const replicas = Array.from({ length: env.replicas }, (_, id) => id);
    return {
      id: env.id,
      voting: env.voting,
      height: executor.height,
      digest: executor.progress.digest,
      primary: ordering.orderLane.presentLeader,
      coordinating: desk.coordinating && lag <= env.rules.window,
      instances: lanes.map((lane) => ({
        view: lane.instance.view,
        leader: lane.presentLeader,
        settled: lane.instance.settled,
        committed: lane.chain.committed,
        probation: ordering.onProbation(lane),
      })),
      snapshotHeight: snapshots.height,
      heard: replicas.filter((id) => id !== env.id && env.heard(id)),
    };
  }

  /** The depth of each queue, with its unit in its name. */
  queues(): Record<string, number> {
    const { desk, mempool, assigns, replies, ordering, executor } = this.parts;
    return {
      requestBytes: desk.intake.bytes,
      mempoolBytes: mempool.bytes,
      replyBytes: replies.heldBytes,
      assigns: assigns.size,
      unexecutedBlocks: Math.max(0, ordering.orderLane.instance.certified - executor.height),
    };
  }

  private onStatus(from: number, status: Status): void {
    const { heartbeat, readiness, pacemaker, checkpoints, snapshots, ordering } = this.parts;
    if (!heartbeat.onStatus(from, status)) return;
    readiness.onStatus(from, status);
    pacemaker.help(from, status.views);
    checkpoints.help(from, status.checkpointHeight);
    snapshots.onStatus(from, status.height);
    ordering.onStatus?.(from, status);
  }

  /** Work is done once per burst of input, which is what lets batches and syncs cover all of it. */
  private wake(): void {
    if (this.awake || !this.started) return;
    this.awake = true;
    this.parts.env.clock.after(0, () => this.advance());
  }

  private advance(): void {
    const { readiness, pacemaker, executor, desk, ordering } = this.parts;
    readiness.advance(executor.height);
    pacemaker.advance();
    this.advanceLanes();
    desk.intake.advance();
    ordering.advance();
    this.awake = false;
    executor.advance();
    ordering.advance();
    if (this.parts.changedLanes.size > 0) this.wake();
  }

  private advanceLanes(): void {
    const { changedLanes, ordering } = this.parts;
    // A lane that changes again is added again, and this loop comes back to it.
    for (const lane of changedLanes) {
      changedLanes.delete(lane);
      lane.fetcher.advance();
      lane.instance.advance();
      ordering.onChanged?.(lane);
      if (lane.instance.view !== this.views[lane.id]) this.onView(lane);
    }
  }

  private onView(lane: Lane): void {
    const { env, pacemaker, desk } = this.parts;
    const { view } = lane.instance;
    this.views[lane.id] = view;
    env.observe({ kind: "view", instance: lane.id, view, leader: lane.presentLeader });
    pacemaker.onView(lane);
    desk.onView(lane);
  }

  /** An idle replica takes its ticks two at a time, which halves its wake-ups and its heartbeats. */
  private scheduleTick(): void {
    const { clock, tuning, ticks } = this.parts.env;
    const count = ticks - this.busyAtTick > IDLE_TICKS ? 2 : 1;
    clock.after((count * tuning.timeoutMs) / TICKS_PER_TIMEOUT, () => {
      for (let i = 0; i < count; i++) this.tick();
      this.parts.heartbeat.tick();
      this.scheduleTick();
      this.wake();
    });
  }

  private tick(): void {
    const { parts } = this;
    parts.env.ticks++;
    this.advanceLanes();
    for (const lane of parts.lanes) {
      lane.fetcher.tick();
      lane.instance.tick();
    }
    parts.ordering.tick?.();
    parts.timers.tick();
    parts.watcher.tick();
    parts.pacemaker.tick();
    parts.desk.tick();
    parts.proofs.tick();
    parts.snapshots.tick();
  }
}
