import { copyBytes } from "../../../formats/bytes.js";
import type { InstanceContext } from "../instance.js";

/** Gathers shares on one message, and combines them off the core's thread, one job at a time. */
export class Collector {
  /** Undefined for a replica whose share was bad. It gets no second try. */
  private readonly shares = new Map<number, Uint8Array | undefined>();
  private usable = 0;
  private busy = false;
  private done: ((signature: Uint8Array) => void) | undefined;

  constructor(
    private readonly context: InstanceContext,
    private readonly key: "fast" | "slow",
    private readonly message: Uint8Array,
  ) {}

  private get threshold(): number {
    return this.key === "fast" ? this.context.env.replicas : this.context.env.quorum;
  }

  /** There are enough shares, unless some turn out to be bad. */
  get full(): boolean {
    return this.usable >= this.threshold;
  }

  /** Whether every replica that has not sent a share is up, and no share was bad. */
  get hopeful(): boolean {
    const { env } = this.context;
    for (let replica = 0; replica < env.replicas; replica++) {
      if (this.shares.has(replica) ? !this.shares.get(replica) : !env.heard(replica)) return false;
    }
    return true;
  }

  add(replica: number, share: Uint8Array): void {
    if (this.shares.has(replica)) return;
    this.shares.set(replica, copyBytes(share));
    this.usable++;
    this.run();
  }

  /** Combines as soon as there are enough good shares. */
  combine(done: (signature: Uint8Array) => void): void {
    this.done ??= done;
    this.run();
  }

  private run(): void {
    const { key, message, done } = this;
    if (!done || this.busy || !this.full) return;
    this.busy = true;
    const { env } = this.context;
    const shares = [...this.shares]
      .flatMap(([replica, share]) => (share ? [{ replica, share }] : []))
      .slice(0, this.threshold);
    env.offload({ kind: "combine-checked", key, message, shares }, ({ signature, culprits }) => {
      if (signature) done(signature);
      for (const replica of culprits) {
        this.shares.set(replica, undefined);
        this.usable--;
        env.reject(replica, "bad-share");
      }
      if (culprits.length > 0) {
        this.busy = false;
        this.run();
      }
      this.context.changed();
    });
  }
}
