/**
 * The one place that reaches inside a core. It names private parts in a way that the compiler checks,
 * so a rename breaks the build, and cannot turn a test's fault into an assignment that nothing reads.
 */
import type { PendingRequest } from "../../core/admission/pending-requests.js";
import type { Assembly } from "../../core/assembly.js";
import type { HostedInstance } from "../../core/consensus/hosted-instance.js";
import type { Certifier } from "../../core/consensus/hybster/certifier.js";
import { Hybster } from "../../core/consensus/hybster/hybster.js";
import type { InstanceHandle } from "../../core/consensus/instance.js";
import { Credit } from "../../core/ordering/dqbft/credit.js";
import { Primary } from "../../core/ordering/dqbft/primary.js";
import { Probation } from "../../core/ordering/dqbft/probation.js";
import type { ReplicaCore } from "../../core/replica.js";
import type { SnapshotName } from "../../core/rules/manifest.js";
import { assert, defined } from "../../formats/assert.js";
import type { ViewPromise, Vote } from "../../formats/generated/hybster.js";
import type { Chunk, SnapshotCertificate } from "../../formats/generated/snapshot.js";
import type { Inject } from "./injection.js";

interface ProbedHost {
  readonly id: number;
  readonly core: ReplicaCore | undefined;
  tell(event: () => void): void;
}

/** Each method concerns the core that runs on the host at the call, and throws if there is none. */
export class Probe {
  constructor(
    private readonly host: ProbedHost,
    private readonly inject: Inject,
  ) {}

  // Looking.

  get handles(): readonly InstanceHandle[] {
    return this.parts.handles;
  }

  /** What the replica takes a round trip to a quorum to be. */
  get tripMs(): number {
    return this.parts.yardstick.tripMs;
  }

  pendingRequests(): PendingRequest[] {
    return [...this.parts.pending.values()];
  }

  /** The latest certified snapshot that the replica holds, the manifest's chunk first. */
  snapshot(): { certificate: SnapshotCertificate; chunks: Chunk[] } {
    const catalogue = this.parts.snapshots["catalogue"];
    const held = defined(catalogue.latest, "a snapshot");
    const read = (hash: Uint8Array): Chunk => ({
      hash,
      data: defined(catalogue.read(hash), "a chunk"),
    });
    return { certificate: held.certificate, chunks: held.chunks().map(read) };
  }

  /** A snapshot that the replica has written, and that is not certified yet. */
  writtenSnapshot(height: number): SnapshotName {
    return defined(this.parts.snapshots["certifier"].at(height), "a written snapshot");
  }

  certifier(instance: number): Certifier {
    return this.hybster(instance)["certifier"];
  }

  heldVote(instance: number, position: number, from: number): Vote | undefined {
    return this.hybster(instance)["collector"]["votes"].get(position)?.get(from);
  }

  heldPromise(instance: number, from: number): ViewPromise | undefined {
    return this.hybster(instance)["changer"]?.["offers"].get(from)?.promise;
  }

  /**
   * Roughly the bytes that the core holds, counted by walking it. A view counts as all of its buffer.
   * The ports are the host's.
   */
  heldBytes(): number {
    const { clock, journal, state, snapshots } = this.parts.env;
    const ports = new Set<object>([clock, journal, state, snapshots]);
    const seen = new Set<object>([this.parts]);
    let bytes = 0;
    for (const object of seen) {
      if (ArrayBuffer.isView(object)) {
        seen.add(object.buffer);
        continue;
      }
      if (object instanceof ArrayBuffer) {
        bytes += object.byteLength;
        continue;
      }
      const collection = object instanceof Map || object instanceof Set;
      for (const value of (collection ? object.values() : Object.values(object)) as unknown[]) {
        bytes += 16;
        if (typeof value === "object" && value !== null && !ports.has(value)) seen.add(value);
      }
    }
    return bytes;
  }

  /** Tells `listener` each debt, in timeouts, that the replica finds a leader to have. */
  watchDebts(listener: (debt: number) => void): void {
    const { monitor } = this.parts;
    const rate = monitor.rate.bind(monitor);
    monitor.rate = (...args) => {
      const debt = rate(...args);
      listener(debt);
      return debt;
    };
  }

  // Acting, each time as one event of the host's process.

  /** Has the replica wish for a view, whatever its timers say. */
  wish(instance: number, view: number): void {
    const [{ pacemaker }, handle] = [this.parts, this.handle(instance)];
    const fired = this.inject(`the wish of r${this.host.id}`);
    this.host.tell(() => {
      fired();
      pacemaker.wish(handle, view);
    });
  }

  /** Has the replica propose a payload, past its ordering, if it leads the instance and has room. */
  propose(instance: number, payload: Uint8Array): void {
    const handle = this.handle(instance);
    const fired = this.inject(`the proposal of r${this.host.id}`);
    this.host.tell(() => {
      if (!handle.instance.canPropose()) return;
      fired();
      handle.propose(payload);
    });
  }

  /** Has the replica compact its journal at its next tick, however little of it is waste. */
  compact(): void {
    this.parts.compactor["start"] = -Infinity;
    this.parts.compactor["weighAt"] = 0;
  }

  // Faults, which last as long as the core.

  /** The replica never wishes for another leader. */
  stopWishing(): void {
    this.parts.pacemaker.wish = this.inject(`stopping the wishes of r${this.host.id}`);
  }

  /** As DQBFT's primary, the replica orders nothing of its own accord. */
  stopOrdering(): void {
    const primary = Object.values(this.parts.ordering).find((part) => part instanceof Primary);
    defined(primary, "DQBFT's primary").advance = this.inject(
      `stopping the ordering at r${this.host.id}`,
    );
  }

  /** As DQBFT's primary, the replica gives every owner credit, however late that has been. */
  trustAll(): void {
    const credit = Object.values(this.parts.ordering).find((part) => part instanceof Credit);
    if (credit) credit.isWithheld = () => false;
  }

  /** As DQBFT's primary, the replica orders a slot on its header alone, as followers allow. */
  orderHeaders(): void {
    const parts: unknown[] = Object.values(this.parts.ordering);
    const probation = defined(
      parts.find((part) => part instanceof Probation),
      "DQBFT's probation",
    );
    const fired = this.inject(`ordering headers at r${this.host.id}`);
    probation.orderable = (handle) => {
      fired();
      return probation["allowed"](handle);
    };
  }

  /** Replaces each payload before the core logs, signs and proposes it. */
  rewriteProposals(rewrite: (instance: number, payload: Uint8Array) => Uint8Array): void {
    for (const handle of this.parts.handles) {
      const propose = handle.propose.bind(handle);
      handle.propose = (payload) => propose(rewrite(handle.id, payload));
    }
  }

  private get parts(): Assembly {
    return defined(this.host.core, "a running core")["parts"];
  }

  private handle(instance: number): HostedInstance {
    return defined(this.parts.handles[instance], "an instance");
  }

  private hybster(id: number): Hybster {
    const { instance } = this.handle(id);
    assert(instance instanceof Hybster, "the instance is one of Hybster");
    return instance;
  }
}
