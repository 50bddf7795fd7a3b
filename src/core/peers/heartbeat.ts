import type { Ask, Status } from "../../formats/generated/peer.js";
import { KIB } from "../../formats/limits.js";
import type { InstanceHandle, StableCheckpoints } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Progress } from "../progress.js";
import type { Yardstick } from "../timing/yardstick.js";
import type { Peers } from "./peers.js";

/** Commit points are sampled this often. One newer than the last but one is never repeated. */
const SAMPLE_TICKS = 3;
const SAMPLES_MAX = 32;
/** What answering for one instance is charged against a peer's budget. */
const PROOF_BYTES = 16 * KIB;

/**
 * R9 (Catch-up): tells peers where this replica stands, and retransmits to those that stand behind
 * it.
 */
export class Heartbeat {
  private readonly answeredAtTick = new Map<number, number>();
  /** Each instance's commit point at the last samples, the newest first. */
  private readonly samples: number[][] = [];

  constructor(
    private readonly env: Env<"network">,
    private readonly handles: readonly InstanceHandle[],
    private readonly peers: Peers,
    private readonly progress: Progress,
    private readonly checkpoints: StableCheckpoints,
    private readonly yardstick: Yardstick,
    /** What other parts have to tell a peer. */
    private readonly newsFor: (peer: number) => Pick<Status, "relay" | "account" | "upgrade">,
  ) {}

  send(to: readonly number[]): void {
    if (to.length === 0) return;
    const status = {
      views: this.handles.map((handle) => handle.instance.view),
      settled: this.handles.map((handle) => handle.instance.settled),
      committed: this.handles.map((handle) => handle.chain.committed),
      voting: this.env.voting,
      height: this.progress.head.height,
      checkpointHeight: this.checkpoints.stable.height,
    };
    for (const peer of to) {
      this.env.network.send(peer, {
        body: {
          $case: "status",
          value: {
            ...status,
            ...this.yardstick.stamp(peer),
            ...this.newsFor(peer),
            echo: this.peers.echoFor(peer),
          },
        },
      });
    }
  }

  sendToAll(): void {
    this.send(
      Array.from({ length: this.env.replicas }, (_, id) => id).filter((id) => id !== this.env.id),
    );
  }

  tick(): void {
    this.send(this.peers.nextInRotation());
    this.yardstick.probes.sendTrain((to) => this.send(to));
    if (this.env.ticks % SAMPLE_TICKS !== 0) return;
    this.samples.unshift(this.handles.map((handle) => handle.chain.committed));
    this.samples.splice(SAMPLES_MAX);
  }

  /**
   * Retransmits where the sender lags. False if the Status is malformed, or its second in this
   * tick.
   */
  onStatus(from: number, { views, settled, committed, timing }: Status): boolean {
    const { env, handles } = this;
    if ([views, settled, committed].some((list) => list.length !== handles.length)) {
      env.reject(from, "bad-status");
      return false;
    }
    if (this.answeredAtTick.get(from) === env.ticks) return false;
    this.answeredAtTick.set(from, env.ticks);
    // A peer that has just started would not learn its round trip until its turn in the rotation.
    if (timing?.echoUs === 0) this.send([from]);
    // What the peer had no time to take in before its Status left is still on its way.
    const waitTicks =
      (2 * this.yardstick.delayMsOf(from) * TICKS_PER_TIMEOUT) / env.tuning.timeoutMs;
    const due = this.samples[Math.min(1 + Math.floor(waitTicks / SAMPLE_TICKS), SAMPLES_MAX - 1)];
    for (const { id, instance } of handles) {
      const peer = {
        view: views[id] ?? 0,
        settled: settled[id] ?? false,
        committed: committed[id] ?? 0,
      };
      const viewLags = peer.view < instance.view || !peer.settled;
      if (viewLags || peer.committed < (due?.[id] ?? 0)) instance.retransmit(from, peer);
    }
    return true;
  }

  /** Sends proof of the slots that a peer waits for, and gives those that were in order. */
  onAsk(from: number, { instances, positions }: Ask): [InstanceHandle, number][] {
    const asked: [InstanceHandle, number][] = [];
    for (const [i, id] of instances.slice(0, this.handles.length).entries()) {
      const [handle, position] = [this.handles[id], positions[i]];
      if (!handle || position === undefined || !this.peers.spend(from, PROOF_BYTES)) break;
      handle.instance.sendProof(from, position);
      asked.push([handle, position]);
    }
    return asked;
  }
}
