import { equalBytes } from "../../formats/bytes.js";
import { MIB } from "../../formats/limits.js";
import type { Stored } from "../chain.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import type { Progress } from "../progress.js";
import { CheckedBatch, type CheckedSignatures } from "./batches.js";

/** Of payloads that are checked ahead. Each instance has an equal part, and one entry in any case. */
const AHEAD_BYTES_MAX = 16 * MIB;

interface Begun {
  readonly position: number;
  readonly entry: Stored;
  readonly batch: CheckedBatch;
}

/** With a pool, batches are checked while their commit is on its way, so that no block waits for that. */
export class Lookahead {
  /** By instance, in the order of their positions. */
  private readonly begun = new Map<number, Begun[]>();

  constructor(
    private readonly env: Env<"offload" | "pooling">,
    private readonly progress: Progress,
    private readonly known: CheckedSignatures,
    private readonly instances: number,
  ) {}

  /** For an instance that carries batches. */
  onChanged(handle: InstanceHandle): void {
    const { env } = this;
    const { id, chain, instance } = handle;
    if (!env.pooling) return;
    const executed = this.progress.position(id);
    const begun = this.after(id, executed);
    let bytes = begun.reduce((sum, { entry }) => sum + entry.size, 0);
    let position = (begun.at(-1)?.position ?? executed) + 1;
    const last = Math.min(Math.max(instance.tip, chain.committed), executed + env.rules.window);
    for (; position <= last && bytes < AHEAD_BYTES_MAX / this.instances; position++) {
      const entry = position <= chain.committed ? chain.at(position) : instance.accepted(position);
      if (!entry) return;
      begun.push({ position, entry, batch: new CheckedBatch(env, chain.read(entry), this.known) });
      bytes += entry.size;
    }
  }

  /** The batch of a committed entry. A view change may have replaced the one that was checked. */
  batchOf({ id, chain }: InstanceHandle, position: number, entry: Stored): CheckedBatch {
    const begun = this.begun.get(id)?.find((one) => one.position === position);
    if (begun && equalBytes(begun.entry.digest, entry.digest)) return begun.batch;
    return new CheckedBatch(this.env, chain.read(entry), this.known);
  }

  clear(): void {
    this.begun.clear();
  }

  private after(instance: number, position: number): Begun[] {
    const begun = this.begun.get(instance) ?? [];
    this.begun.set(instance, begun);
    while (begun[0] && begun[0].position <= position) begun.shift();
    return begun;
  }
}
