import { defined } from "../formats/assert.js";
import type { Point } from "../formats/entry-hash.js";
import type { JournalRecord } from "../formats/generated/journal.js";
import type { RequestRouter } from "./admission/router.js";
import type { Checkpoints } from "./certificates/checkpoints.js";
import type { Proofs } from "./certificates/proofs.js";
import type { Compactor } from "./compactor.js";
import type { HostedInstance } from "./consensus/hosted-instance.js";
import type { Executor } from "./execution/executor.js";
import type { History } from "./history/history.js";
import type { Ordering } from "./ordering/ordering.js";
import type { Pacemaker } from "./pacemaker/pacemaker.js";
import type { Readiness } from "./peers/readiness.js";
import type { Progress } from "./progress.js";
import type { SnapshotHooks } from "./snapshots/snapshots.js";

interface RecoveryParts {
  readonly compactor: Compactor;
  readonly progress: Progress;
  readonly checkpoints: Checkpoints;
  readonly handles: readonly HostedInstance[];
  readonly pacemaker: Pacemaker;
  readonly ordering: Ordering;
  readonly router: RequestRouter;
  readonly executor: Executor;
  readonly proofs: Proofs;
  readonly readiness: Readiness;
  readonly history: History;
}

/**
 * Brings all the parts into line at once: with the journal, a new state, a checkpoint or a
 * snapshot.
 */
export class Recovery implements SnapshotHooks {
  constructor(private readonly parts: RecoveryParts) {}

  restore({ instance, body, history }: JournalRecord): void {
    const { checkpoints, readiness, pacemaker } = this.parts;
    const record = defined(body, "a journal record of a known kind");
    if (history) this.parts.history.restore(history);
    if (record.$case === "checkpoint") checkpoints.stable = record.value;
    else if (record.$case === "rejoining") readiness.rejoining = record.value;
    else if (record.$case === "viewProof") pacemaker.restore(instance, record.value);
    else this.handle(instance).restore(record);
  }

  suspend(): void {
    this.parts.executor.suspend();
  }

  /** Takes up whatever the state store holds: at a start, and after a state transfer. */
  resume(): void {
    const { executor, progress, ordering, checkpoints, proofs, router } = this.parts;
    executor.resume();
    const { cursors, checkpoint, height } = progress.head;
    for (const [instance, cursor] of cursors.entries()) {
      const handle = this.handle(instance);
      if (handle.chain.holds(cursor)) handle.chain.commit(cursor.position);
      else handle.chain.rebase(cursor);
      handle.changed();
    }
    ordering.reset?.();
    if (checkpoint) checkpoints.take(checkpoint);
    proofs.jump(height);
    router.clear();
  }

  /** Commits every instance up to the stable checkpoint. */
  followCheckpoint(): void {
    const { positions, hashes } = this.parts.checkpoints.stable;
    for (const [instance, hash] of hashes.entries()) {
      const handle = this.handle(instance);
      handle.fetcher.commit({ position: positions[instance] ?? 0, hash });
      handle.changed();
    }
  }

  trim(cursors: readonly Point[]): void {
    this.parts.compactor.trim(cursors);
  }

  /** Persists again each record that `restore` does not hand to an instance. */
  save(): void {
    const { checkpoints, readiness, history, pacemaker } = this.parts;
    checkpoints.save();
    readiness.save();
    history.save();
    pacemaker.save();
  }

  private handle(instance: number): HostedInstance {
    return defined(this.parts.handles[instance], "an instance that was stored");
  }
}
