import { NO_BYTES } from "../formats/bytes.js";
import type { RoleName } from "../formats/cluster/configuration.js";
import type { ClientMessage, Report } from "../formats/generated/client.js";
import type { JournalRecord } from "../formats/generated/journal.js";
import type { PeerMessage, Status } from "../formats/generated/peer.js";
import { KIB } from "../formats/limits.js";
import { PROTOCOLS } from "../formats/protocols.js";
import { notify } from "./admission/notices.js";
import { Assembly } from "./assembly.js";
import type { CoreConfig } from "./config.js";
import type { InstanceHandle, InstanceType } from "./consensus/instance.js";
import { INSTANCE_TYPES } from "./consensus/types.js";
import { Departure } from "./departure.js";
import { TICKS_PER_TIMEOUT } from "./env.js";
import type { UpgradeWait } from "./events.js";
import type { ExecutedBlock } from "./execution/executor.js";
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
  private departure: Departure | undefined;
  /** The last tick in which anything but a heartbeat came. */
  private busyAtTick = 0;

  constructor(
    config: CoreConfig,
    ports: Ports,
    instanceType: InstanceType = INSTANCE_TYPES[PROTOCOLS[config.protocol].instance],
  ) {
    this.parts = new Assembly(config, ports, instanceType, () => this.wake());
    this.views = this.parts.handles.map(() => 0);
  }

  /** Replays the journal, record by record, before `start`. */
  restore(record: JournalRecord): void {
    this.parts.recovery.restore(record);
  }

  /** `rejoin` says that the replica's data was lost, so it must catch up before it votes. */
  start({ rejoin }: { rejoin: boolean }): void {
    const { readiness, recovery, handles, snapshots, upgrade } = this.parts;
    readiness.start(rejoin);
    recovery.resume();
    for (const { instance } of handles) instance.start();
    recovery.followCheckpoint();
    snapshots.start();
    upgrade.start(readiness.rejoining);
    this.started = true;
    this.scheduleTick();
    this.wake();
  }

  /** Prepares a clean stop. Once `done` is called, the state is on disk and no block runs. */
  leave(done: () => void): void {
    if (this.departure) return;
    const { env, progress, ordering, monitor } = this.parts;
    const { orderHandle } = ordering;
    // What it has accepted gets its vote, so that it does not wait for that in vain.
    this.advanceInstances();
    const patienceMs = monitor.timeoutMs(orderHandle);
    this.departure = new Departure(env, progress, orderHandle, patienceMs, done);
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
    const { env, peers, handles, pacemaker, admission, proofs, checkpoints } = this.parts;
    if (peers.ignored(from)) return;
    peers.onHeard(from);
    if (body?.$case !== "status") this.busyAtTick = env.ticks;
    this.wake();
    switch (body?.$case) {
      case "instance": {
        const handle = handles[body.value.instance];
        if (!handle || !body.value.body) return env.reject(from, "unknown-instance");
        // As if it were lost: the replica fetches what it missed once its disk has caught up.
        if (this.parts.compactor.diskBehind) return;
        return handle.receive(from, body.value.body);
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
        for (const [handle, position] of this.parts.heartbeat.onAsk(from, body.value)) {
          this.parts.ordering.onAsk?.(handle, position);
        }
        return;
      case "forwardedRequest":
        return admission.onForwardedRequest(from, body.value);
      case "forwardedAssign":
        return admission.onAssign({ kind: "peer", id: from }, body.value);
      case "execSig":
        this.onPeerExecuted(from, body.value.height);
        return proofs.onShare(from, body.value);
      case "execProof":
        return proofs.onProof(from, body.value);
      case "execAsk":
        this.onPeerExecuted(from, body.value.height);
        return peers.spend(from, ASK_BYTES) ? proofs.onAsk(from, body.value) : undefined;
      case "checkpointShare":
        return checkpoints.onShare(from, body.value);
      case "checkpoint":
        return checkpoints.onCheckpoint(from, body.value);
      case "snapshot":
        if (this.parts.sync.receive(from, body.value)) return;
        return this.parts.snapshots.receive(from, body.value);
      case undefined:
        return env.reject(from, "empty-message");
    }
  }

  /** `key` is the public key with which the connection was authenticated. */
  onClientMessage(connection: number, key: Uint8Array, { body }: ClientMessage): void {
    const { admission, env } = this.parts;
    this.busyAtTick = env.ticks;
    this.wake();
    switch (body?.$case) {
      case "submit":
        if (body.value.doubted !== undefined) this.parts.proofs.onDoubt(body.value.doubted);
        return admission.onSubmit(connection, key, body.value);
      case "assign":
        return admission.onAssign({ kind: "client", id: connection }, body.value, key);
      case "reportQuery": {
        const value = { ...this.report(), ...(body.value.offer && this.parts.yardstick.offer()) };
        return env.network.reply(connection, { body: { $case: "report", value } });
      }
      case "movePrimary": {
        const refusal = this.parts.steering.move(key, body.value.replica);
        if (refusal) return notify(env, connection, { request: NO_BYTES, ...refusal });
        return env.network.reply(connection, { body: { $case: "report", value: this.report() } });
      }
      case undefined:
        return admission.onSubmit(connection, key, { request: undefined, urgent: false });
    }
  }

  onClientClosed(connection: number): void {
    this.parts.pending.onClosed(connection);
  }

  /** Undefined for an unknown or revoked key. */
  roleOf(key: Uint8Array): RoleName | undefined {
    return this.parts.env.blockRules.roleOf(this.parts.env.state, key);
  }

  report(): Report {
    const { env, progress, ordering, handles, router, snapshots } = this.parts;
    const replicas = Array.from({ length: env.replicas }, (_, id) => id);
    return {
      id: env.id,
      voting: env.voting,
      height: progress.head.height,
      digest: progress.head.digest,
      primary: ordering.orderHandle.presentLeader,
      coordinating: router.coordinating && this.unexecutedBlocks <= env.rules.window,
      instances: handles.map((handle) => ({
        view: handle.instance.view,
        leader: handle.presentLeader,
        settled: handle.instance.settled,
        committed: handle.chain.committed,
        probation: ordering.onProbation(handle),
      })),
      snapshotHeight: snapshots.height,
      latencyUs: 0,
      kibUs: 0,
      heard: replicas.filter((id) => id !== env.id && env.heard(id)),
    };
  }

  /** Its data was lost, and it has yet to catch up. */
  get rejoining(): boolean {
    return this.parts.readiness.rejoining;
  }

  /** Defined while a change of the application keeps this replica from running blocks. */
  upgradeWait(): UpgradeWait | undefined {
    return this.parts.upgrade.wait;
  }

  /** The depth of each queue, with its unit in its name. */
  queues(): Record<string, number> {
    const { space, mempool, assigns, replies } = this.parts;
    return {
      requestBytes: space.bytes,
      mempoolBytes: mempool.bytes,
      replyBytes: replies.heldBytes,
      assigns: assigns.size,
      unexecutedBlocks: Math.max(0, this.unexecutedBlocks),
    };
  }

  /** How many blocks are known to be committed, and have not run here. */
  private get unexecutedBlocks(): number {
    const { progress, ordering } = this.parts;
    return progress.heightAt(ordering.orderHandle.instance.certified) - progress.head.height;
  }

  private onPeerExecuted(from: number, height: number): void {
    const { env, progress, ordering, relays } = this.parts;
    relays.onExecuted(from, () => {
      const gap = height - progress.heightAt(ordering.ready);
      return gap > 0 && gap <= env.rules.window ? ordering.awaited : undefined;
    });
  }

  private onStatus(from: number, status: Status): void {
    const { heartbeat, readiness, pacemaker, checkpoints, snapshots, ordering } = this.parts;
    const { env, peers, yardstick, relays } = this.parts;
    yardstick.onStatus(from, status);
    this.parts.upgrade.onStatus(from, status);
    // Only the instances of faulty leaders need a relay, and one of them may be the ordering instance.
    peers.onRelayAsked(from, status.relay.slice(0, env.faults + 1));
    if (!heartbeat.onStatus(from, status)) return;
    relays.onStatus(from, status);
    readiness.onStatus(from, status);
    pacemaker.retransmit(from, status.views);
    checkpoints.retransmit(from, status.checkpointHeight);
    snapshots.onStatus(from, status.height);
    ordering.onStatus?.(from, status);
  }

  /** Work is done once per burst of input, which is what lets batches and syncs cover all of it. */
  private wake(): void {
    if (this.awake || !this.started) return;
    this.awake = true;
    this.parts.env.clock.after(0, () => this.advance());
  }

  /** One turn, in the order in which a write goes: admission, ordering, execution, proof, reply. */
  private advance(): void {
    const { upgrade, readiness, progress, pacemaker, admission, ordering } = this.parts;
    upgrade.advance();
    readiness.advance(progress.head.height, upgrade.holdsVotes || this.departure !== undefined);
    pacemaker.advance();
    this.advanceInstances();
    admission.advance();
    ordering.advance();
    this.awake = false;
    const ran = upgrade.mayRun && !this.departure?.ended && this.execute();
    this.departure?.advance(upgrade.expectsToRun);
    // Execution has moved the windows.
    if (ran) ordering.advance();
    if (this.parts.changed.size > 0) this.wake();
  }

  /** True if a block has run. */
  private execute(): boolean {
    const { env, progress, ordering, executor } = this.parts;
    if (this.parts.snapshots.awaitsFirstState) return false;
    const executed = progress.position(ordering.orderHandle.id);
    const block = env.delay.execute(ordering.ready, executed, () => executor.advance());
    if (block) this.onBlock(block);
    return block !== undefined;
  }

  /** Hands a block's result to every part that follows from it. */
  private onBlock(block: ExecutedBlock): void {
    const { env, checkpoints, replies, router, proofs, snapshots } = this.parts;
    this.parts.ordering.onWork?.(block.collectors, block.answers.length);
    if (block.checkpoint) checkpoints.take(block.checkpoint);
    const demands = replies.hold(block);
    router.onBlock(block);
    this.parts.admission.shed();
    // Blocks this old were proved long ago. A replica that replays them signs only if it is asked.
    const old = this.unexecutedBlocks > env.rules.window;
    if (this.rejoining) proofs.abstain(block.statement.height);
    proofs.onBlock(block.statement, old ? {} : block.wishes, demands);
    snapshots.onBlock(block);
  }

  private advanceInstances(): void {
    const { changed, ordering } = this.parts;
    // An instance that changes again is added again, and this loop comes back to it.
    for (const handle of changed) {
      changed.delete(handle);
      handle.advance((position, payload) => ordering.onProposal(handle, position, payload));
      ordering.onChanged?.(handle);
      this.parts.watches.onChanged(handle);
      this.parts.executor.onChanged(handle);
      if (handle.instance.view !== this.views[handle.id]) this.onView(handle);
    }
  }

  private onView(handle: InstanceHandle): void {
    const { env, monitor, steering, router } = this.parts;
    const { view } = handle.instance;
    this.views[handle.id] = view;
    env.observe({ kind: "view", instance: handle.id, view, leader: handle.presentLeader });
    monitor.onView(handle);
    steering.onView(handle);
    router.onView(handle);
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
    this.advanceInstances();
    for (const handle of parts.handles) handle.tick();
    parts.upgrade.tick();
    // No leader can commit during an upgrade, so none is timed.
    if (!parts.upgrade.holdsVotes) {
      parts.ordering.tick?.();
      parts.watches.tick();
      parts.forwarder.tick();
    }
    parts.monitor.tick();
    parts.router.tick();
    parts.admission.tick();
    parts.proofs.tick();
    parts.sync.tick();
    parts.snapshots.tick();
    parts.compactor.tick();
  }
}
