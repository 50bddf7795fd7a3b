import type { Env } from "../env.js";

/**
 * Collects execution shares on one message, one per replica. It combines f + 1 and verifies once;
 * only if that fails are the shares checked singly.
 */
export class SharePool {
  private readonly shares = new Map<number, Uint8Array>();
  private readonly culprits = new Set<number>();
  private state: "open" | "combining" | "done" = "open";

  constructor(
    private readonly env: Env,
    private readonly message: Uint8Array,
    private readonly done: (signature: Uint8Array) => void,
  ) {}

  add(replica: number, share: Uint8Array): void {
    if (this.state === "done" || this.culprits.has(replica) || this.shares.has(replica)) return;
    this.shares.set(replica, share);
    this.combine();
  }

  private combine(): void {
    const { env, message } = this;
    if (this.state !== "open" || this.shares.size <= env.faults) return;
    this.state = "combining";
    const shares = [...this.shares]
      .slice(0, env.faults + 1)
      .map(([replica, share]) => ({ replica, share }));
    env.offload(
      { kind: "combine-checked", key: "execution", message, shares },
      ({ signature, culprits }) => {
        this.state = signature ? "done" : "open";
        for (const replica of culprits) {
          this.shares.delete(replica);
          this.culprits.add(replica);
          env.reject(replica, "bad-execution-share");
        }
        if (signature) this.done(signature);
        else if (culprits.length > 0) this.combine();
        env.wake();
      },
    );
  }
}
