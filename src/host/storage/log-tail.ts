/**
 * The committed blocks in a stopped replica's log that its state lacks. The state is written behind
 * the log, so a kill leaves some. They are run here by the block rules alone, and nothing is signed.
 */
import type { Application } from "../../core/application.js";
import type { Journal, StateStore } from "../../core/ports.js";
import type { BlockResult } from "../../core/rules/block-result.js";
import { BlockRules } from "../../core/rules/block-rules.js";
import type { ExecutedEntry } from "../../core/rules/block.js";
import type { Head } from "../../core/rules/head.js";
import type { Row } from "../../core/rules/rows.js";
import { verifyEd25519 } from "../../crypto/ed25519.js";
import { sha256 } from "../../crypto/sha256.js";
import { equalBytes, NO_BYTES } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { entryHash, type Point } from "../../formats/entry-hash.js";
import type { Signed } from "../../formats/generated/client.js";
import type { EntryRecord } from "../../formats/generated/journal.js";
import type { Steps } from "./steps.js";

/** Given only an application's name, the rules can read logs and cut snapshots, but run nothing. */
export function offlineRules(cluster: Cluster, app: Application | string): BlockRules {
  const execute = (): never => {
    throw new TypeError("No block runs without the application's code");
  };
  return new BlockRules(
    {
      ...cluster,
      replicas: cluster.replicas.length,
      app: typeof app === "string" ? { name: app, version: 0, execute } : app,
    },
    { crypto: { hash: sha256, verifyClient: verifyEd25519 }, observe: () => undefined },
  );
}

type Entry = ExecutedEntry & Pick<EntryRecord, "location">;

interface PlannedBlock {
  readonly order: Entry;
  readonly slots: readonly Entry[];
  readonly assigns: readonly Signed[];
}

/** What the journal says of one instance after the last entry that the state has executed. */
class InstanceTail {
  committed = 0;
  /** An entry that was dropped may stay, since it is replaced before its position is committed. */
  readonly entries = new Map<number, EntryRecord>();

  constructor(
    private readonly instance: number,
    public cursor: Point,
  ) {}

  /** Moves on to the next entry, if that is committed and here. */
  take(): Entry | undefined {
    const position = this.cursor.position + 1;
    const record = position <= this.committed ? this.entries.get(position) : undefined;
    if (!record || !equalBytes(record.previous, this.cursor.hash)) return undefined;
    this.cursor = { position, hash: entryHash(sha256, record.previous, position, record.digest) };
    return {
      instance: this.instance,
      ...this.cursor,
      size: record.size,
      location: record.location,
    };
  }
}

export class LogTail {
  /** The replica had lost its data, and had not caught up yet. */
  rejoining = false;
  private readonly instances: InstanceTail[];

  constructor(
    private readonly journal: Pick<Journal, "replay" | "readPayload">,
    private readonly rules: BlockRules,
    private head: Head,
  ) {
    this.instances = head.cursors.map((cursor, instance) => new InstanceTail(instance, cursor));
    journal.replay(({ instance, body }) => {
      const tail = this.instances[instance];
      if (body?.$case === "rejoining") this.rejoining = body.value;
      else if (tail && body?.$case === "mark") tail.committed = body.value.committed;
      else if (tail && body?.$case === "entry" && body.value.position > tail.cursor.position) {
        tail.entries.set(body.value.position, body.value);
      }
    });
  }

  /** Each is given once, in order, up to the first of which a part is not known to be committed. */
  *blocks(): Generator<PlannedBlock> {
    const { instances } = this;
    const ordered = (instance: number): number => instances[instance]?.cursor.position ?? 0;
    for (let order; (order = instances.at(-1)?.take());) {
      if (instances.length === 1) {
        yield { order, slots: [order], assigns: [] };
        continue;
      }
      const { slots: references, assigns } = this.rules.parseOrder(this.payload(order), ordered);
      const slots = references.flatMap(({ instance }) => instances[instance]?.take() ?? []);
      if (slots.length < references.length) return;
      yield { order, slots, assigns };
    }
  }

  /** Runs the next block, and puts its writes into the state. */
  async run(planned: PlannedBlock, state: StateStore, steps: Steps): Promise<void> {
    const result = await this.compute(planned, state, steps);
    await steps.take((done) => state.apply(result.rows, done));
    this.head = result.head;
  }

  private async compute(
    { order, slots, assigns }: PlannedBlock,
    state: StateStore,
    steps: Steps,
  ): Promise<BlockResult> {
    const { rules } = this;
    const block = rules.openBlock(state, this.head, assigns);
    for (const slot of slots) {
      block.turnTo(slot.instance);
      for (const request of rules.parseBatch(this.payload(slot))) {
        const { key, message, signature } = rules.signatureOf(request);
        if (!verifyEd25519(key, message, signature)) continue;
        for (let pause; (pause = block.run(request));) {
          const range = pause;
          if (range === "turn-over") continue;
          const page = await steps.take<[Row[], boolean]>((done) =>
            state.scan(range, (...found) => done(found)),
          );
          block.supply(range, ...page);
        }
      }
      block.endSlot(slot);
    }
    return block.close(order);
  }

  private payload({ size, location }: Entry): Uint8Array {
    return size > 0 ? this.journal.readPayload(location) : NO_BYTES;
  }
}
