import { copyBytes, NO_BYTES } from "../../formats/bytes.js";
import { encode } from "../../formats/codec.js";
import { Checkpoint, type CheckpointShare } from "../../formats/generated/checkpoint.js";
import { packFields, signedBytes } from "../../formats/signed-bytes.js";
import { genesisHash } from "../chain.js";
import type { StableCheckpoints } from "../consensus/instance.js";
import type { Env } from "../env.js";
import type { Cursors } from "../progress.js";
import { CHECKPOINT_ROW, readRow } from "../rules/rows.js";
import type { WriteSet } from "../rules/write-set.js";
import { SharePool } from "./quorum-collector.js";

/**
 * D7: the one checkpoint over all instances, for instances that measure a window from it. Once f + 1
 * replicas have signed it, it proves to anyone that every entry up to its cursors is committed.
 */
export class Checkpoints implements StableCheckpoints {
  stable: Checkpoint;
  /** The last checkpoint that this replica's execution took. */
  private taken: Checkpoint;
  private pool: SharePool | undefined;
  /** Each replica's latest share, which may be for a checkpoint not yet taken here. */
  private readonly shares = new Map<number, CheckpointShare>();

  constructor(
    private readonly env: Env,
    private readonly enabled: boolean,
    instances: number,
    private readonly onStable: (source: number) => void,
  ) {
    const hashes = Array.from({ length: enabled ? instances : 0 }, (_, id) => genesisHash(env, id));
    this.stable = this.taken = {
      height: 0,
      positions: hashes.map(() => 0),
      hashes,
      signature: NO_BYTES,
    };
  }

  /** Takes up the state's last checkpoint, after a restart or a state transfer. */
  load(): void {
    const row = readRow(this.env.state, Checkpoint, CHECKPOINT_ROW);
    if (row) this.take(row);
  }

  /** Called at the end of each block, with the instances that it moved. */
  consider(height: number, cursors: Cursors, moved: readonly number[], writeSet: WriteSet): void {
    const due = (id: number): boolean =>
      cursors.position(id) - (this.taken.positions[id] ?? 0) >= this.env.rules.checkpointInterval;
    if (!this.enabled || !moved.some(due)) return;
    const points = cursors.all();
    const positions = points.map((point) => point.position);
    const checkpoint = {
      height,
      positions,
      hashes: points.map((point) => point.hash),
      signature: NO_BYTES,
    };
    writeSet.set(CHECKPOINT_ROW, encode(Checkpoint, checkpoint));
    this.take(checkpoint);
  }

  learn(checkpoint: Checkpoint, source = this.env.id): boolean {
    const { height, positions, hashes, signature } = checkpoint;
    const known = height === this.stable.height ? this.stable : undefined;
    const instances = this.stable.positions.length;
    if (!this.enabled || positions.length !== instances || hashes.length !== instances)
      return false;
    const message = this.message(checkpoint);
    if (known && Buffer.compare(message, this.message(known)) === 0) {
      if (Buffer.compare(signature, known.signature) === 0) return true;
    }
    if (!this.env.crypto.verifyGroup("execution", message, signature)) return false;
    const copy = {
      height,
      positions,
      hashes: hashes.map(copyBytes),
      signature: copyBytes(signature),
    };
    this.stabilise(copy, source);
    return true;
  }

  onCheckpoint(from: number, checkpoint: Checkpoint): void {
    if (checkpoint.height <= this.stable.height) return;
    if (!this.learn(checkpoint, from)) this.env.reject(from, "bad-checkpoint");
  }

  onShare(from: number, { height, share }: CheckpointShare): void {
    if (!this.enabled || height <= this.stable.height || share.length > 96) return;
    if (height < (this.shares.get(from)?.height ?? 0)) return;
    const copy = copyBytes(share);
    this.shares.set(from, { height, share: copy });
    if (height === this.taken.height) this.pool?.add(from, copy);
  }

  /** Repeats what a peer's Status shows that it lacks. */
  retransmit(to: number, stableHeight: number): void {
    const { network, id } = this.env;
    if (stableHeight < this.stable.height)
      network.send(to, { body: { $case: "checkpoint", value: this.stable } });
    const own = this.shares.get(id);
    if (!own || own.height <= Math.max(stableHeight, this.stable.height)) return;
    network.send(to, { body: { $case: "checkpointShare", value: own } });
  }

  save(): void {
    if (this.stable.height === 0) return;
    this.env.journal.append({ instance: 0, body: { $case: "checkpoint", value: this.stable } });
  }

  private take(checkpoint: Checkpoint): void {
    const { env } = this;
    const { height } = checkpoint;
    this.taken = checkpoint;
    this.pool = undefined;
    if (height <= this.stable.height) return;
    const message = this.message(checkpoint);
    this.pool = new SharePool(env, message, (signature) =>
      this.stabilise({ ...checkpoint, signature }, env.id),
    );
    for (const [from, held] of this.shares)
      if (held.height === height) this.pool.add(from, held.share);
    env.offload({ kind: "sign-share", key: "execution", message }, (share) => {
      // Peers forget the slots below a stable checkpoint, so its signers must not.
      env.journal.sync(() => {
        env.network.broadcast({ body: { $case: "checkpointShare", value: { height, share } } });
        this.onShare(env.id, { height, share });
      });
    });
  }

  private stabilise(checkpoint: Checkpoint, source: number): void {
    if (checkpoint.height <= this.stable.height) return;
    this.stable = checkpoint;
    this.save();
    this.env.count("checkpoint-stable");
    this.onStable(source);
  }

  private message({ height, positions, hashes }: Checkpoint): Uint8Array {
    const cursors = this.env.crypto.hash(packFields("cursors", [...positions, ...hashes]));
    return signedBytes(this.env.domain, "checkpoint", height, cursors);
  }
}
