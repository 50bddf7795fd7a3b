import { copyBytes, detach, equalBytes, HASH_BYTES, NO_BYTES } from "../../formats/bytes.js";
import { genesisHash } from "../../formats/entry-hash.js";
import type { Checkpoint, CheckpointShare } from "../../formats/generated/checkpoint.js";
import { instanceCount, needsCheckpoints } from "../../formats/protocols.js";
import { packFields, signedBytes } from "../../formats/signed-bytes.js";
import type { Env } from "../env.js";
import { collectExecutionShares } from "./execution-shares.js";
import type { QuorumCollector } from "./quorum-collector.js";

/** That of a BLS signature. */
const SIGNATURE_BYTES_MAX = 96;

/**
 * D7 (windows): the one checkpoint over all instances, for instances that measure a window from it.
 * Once f + 1 replicas have signed it, it proves to anyone that every entry up to its cursors is
 * committed.
 */
export class Checkpoints {
  stable: Checkpoint;
  private readonly enabled: boolean;
  /** The shares on the last checkpoint that execution took here, unless that was stable already. */
  private taken:
    { readonly height: number; readonly shares: QuorumCollector<Uint8Array> } | undefined;
  /** Each replica's latest share, which may be for a checkpoint not yet taken here. */
  private readonly shares = new Map<number, CheckpointShare>();
  /** Each sender's latest checkpoint that waits to be checked, in the order of their turns. */
  private readonly unchecked = new Map<number, Checkpoint>();
  private checking = false;

  constructor(
    private readonly env: Env<"crypto" | "journal" | "network" | "offload" | "persistThen">,
    private readonly onStable: () => void,
  ) {
    this.enabled = needsCheckpoints(env.protocol);
    const length = this.enabled ? instanceCount(env) : 0;
    const hashes = Array.from({ length }, (_, id) => genesisHash(env, id));
    this.stable = {
      height: 0,
      positions: hashes.map(() => 0),
      hashes,
      signature: NO_BYTES,
    };
  }

  /** Checks it at once, as a view change must. */
  learn(checkpoint: Checkpoint): boolean {
    const { height, signature } = checkpoint;
    if (!this.isSized(checkpoint)) return false;
    const message = this.message(checkpoint);
    const { stable } = this;
    const same = height === stable.height && equalBytes(signature, stable.signature);
    if (same && equalBytes(message, this.message(stable))) return true;
    if (!this.env.crypto.verifyGroup("execution", message, signature)) return false;
    this.stabilise(detach(checkpoint));
    return true;
  }

  /** One is checked at a time, since a replica that lags is sent the same by every peer. */
  onCheckpoint(from: number, checkpoint: Checkpoint): void {
    if (checkpoint.height <= Math.max(this.stable.height, this.unchecked.get(from)?.height ?? 0))
      return;
    if (!this.isSized(checkpoint)) return this.env.reject(from, "bad-checkpoint");
    this.unchecked.set(from, checkpoint);
    this.checkNext();
  }

  private checkNext(): void {
    for (const [from, checkpoint] of this.unchecked) {
      if (this.checking) return;
      this.unchecked.delete(from);
      if (checkpoint.height <= this.stable.height) continue;
      this.checking = true;
      const [message, { signature }] = [this.message(checkpoint), checkpoint];
      this.env.offload({ kind: "verify-group", key: "execution", message, signature }, (valid) => {
        this.checking = false;
        if (valid) this.stabilise(detach(checkpoint));
        else this.env.reject(from, "bad-checkpoint");
        this.checkNext();
        this.env.wake();
      });
    }
  }

  private isSized({ positions, hashes, signature }: Checkpoint): boolean {
    const instances = this.stable.positions.length;
    return (
      this.enabled &&
      positions.length === instances &&
      hashes.length === instances &&
      hashes.every(({ length }) => length === HASH_BYTES) &&
      signature.length <= SIGNATURE_BYTES_MAX
    );
  }

  onShare(from: number, { height, share }: CheckpointShare): void {
    if (!this.enabled || height <= this.stable.height || share.length > SIGNATURE_BYTES_MAX) return;
    if (height < (this.shares.get(from)?.height ?? 0)) return;
    const copy = copyBytes(share);
    this.shares.set(from, { height, share: copy });
    if (height === this.taken?.height) this.taken.shares.add(from, copy);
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

  /** Signs a checkpoint that a block took: just now, or before a restart or a state transfer. */
  take(checkpoint: Checkpoint): void {
    const { env } = this;
    const { height } = checkpoint;
    this.taken = undefined;
    if (height <= this.stable.height) return;
    const message = this.message(checkpoint);
    const shares = collectExecutionShares(env, message, (signature) =>
      this.stabilise({ ...checkpoint, signature }),
    );
    this.taken = { height, shares };
    for (const [from, held] of this.shares)
      if (held.height === height) shares.add(from, held.share);
    env.offload({ kind: "sign-share", key: "execution", message }, (share) => {
      const send = (): void => {
        env.network.broadcast({ body: { $case: "checkpointShare", value: { height, share } } });
        this.onShare(env.id, { height, share });
      };
      // Peers forget the slots below a stable checkpoint, so its signers must not. A share is never
      // stale, since a peer that lags may need it. Only a proof makes work, and that wakes the core.
      env.persistThen(
        () => true,
        send,
        () => {},
      );
    });
  }

  private stabilise(checkpoint: Checkpoint): void {
    if (checkpoint.height <= this.stable.height) return;
    this.stable = checkpoint;
    this.save();
    this.env.count("checkpoint-stable");
    this.onStable();
  }

  private message({ height, positions, hashes }: Checkpoint): Uint8Array {
    const cursors = this.env.crypto.hash(packFields("cursors", [...positions, ...hashes]));
    return signedBytes(this.env.domain, "checkpoint", height, cursors);
  }
}
