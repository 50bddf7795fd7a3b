import { assert } from "../formats/assert.js";
import { tighten } from "../formats/bytes.js";
import type { ClientMessage } from "../formats/generated/client.js";
import type { PeerMessage } from "../formats/generated/peer.js";
import type { CoreConfig } from "./config.js";
import type { InstanceType } from "./consensus/instance.js";
import { Fence } from "./fence.js";
import type { Ports } from "./ports.js";
import { ReplicaCore } from "./replica.js";

export interface CoreStart {
  readonly config: CoreConfig;
  readonly ports: Ports;
  /**
   * Given if the replica's data was lost, so that it must catch up before it votes. `recorded` is
   * called once the journal holds that fact, and the host need no longer remember it.
   */
  readonly rejoin?: { recorded(): void } | undefined;
  /** In place of the protocol's own. With this the simulator plants bugs in the safety rules. */
  readonly instanceType?: InstanceType | undefined;
}

/**
 * One member of a cluster, for the life of its process. It starts and stops cores, one at a time,
 * and hands the host's events to the one that runs. Without one they are lost, as messages may be.
 *
 * A sender can pad a frame to megabytes. Every message is freed from its frame here, unless the host
 * does that as it decodes, so that no part of a core has to remember to.
 */
export class Member {
  private running: ReplicaCore | undefined;
  /** That of the running core, or of one that is still being released. */
  private fence: Fence | undefined;
  /** Links outlive a core, and the next must be told of them. */
  private readonly peersUp = new Set<number>();

  constructor(private readonly messages: "views" | "tight" = "views") {}

  /** For questions. Events go through the member. */
  get core(): ReplicaCore | undefined {
    return this.running;
  }

  /** Replays the journal into a new core, and starts it. */
  start({ config, ports, rejoin, instanceType }: CoreStart): ReplicaCore {
    assert(!this.fence, "a member runs one core at a time");
    const fence = (this.fence = new Fence(ports));
    const { journal } = fence.ports;
    const core = new ReplicaCore(config, fence.ports, instanceType);
    journal.replay((record) => core.restore(record));
    this.running = core;
    core.start({ rejoin: rejoin !== undefined });
    if (rejoin) journal.sync(() => rejoin.recorded());
    for (const peer of this.peersUp) core.onPeerUp(peer);
    return core;
  }

  /**
   * Ends the core at once: it sends, signs and writes nothing more. Call it between events.
   *
   * A host that is closing its ports needs no more than that. One that will start another core on
   * them gives `released`, which is called once storage is idle and the journal is durable, unless
   * `stop` is called again before that.
   */
  stop(released?: () => void): void {
    const { fence } = this;
    assert(this.running || !released, "only a running core has anything to release");
    this.running = undefined;
    fence?.close();
    if (!released) return void (this.fence = undefined);
    fence?.release(() => {
      this.fence = undefined;
      released();
    });
  }

  /** Prepares a clean stop. Once `done` is called, no start will run a block again. */
  leave(done: () => void): void {
    if (this.core) this.core.leave(done);
    else done();
  }

  onPeerUp(peer: number): void {
    this.peersUp.add(peer);
    this.core?.onPeerUp(peer);
  }

  onPeerDown(peer: number): void {
    this.peersUp.delete(peer);
    this.core?.onPeerDown(peer);
  }

  onPeerMessage(from: number, message: PeerMessage): void {
    this.core?.onPeerMessage(from, this.free(message));
  }

  /** `key` is the public key with which the connection was authenticated. */
  onClientMessage(connection: number, key: Uint8Array, message: ClientMessage): void {
    this.core?.onClientMessage(connection, key, this.free(message));
  }

  onClientClosed(connection: number): void {
    this.core?.onClientClosed(connection);
  }

  private free<T>(message: T): T {
    return this.messages === "tight" ? message : tighten(message);
  }
}
