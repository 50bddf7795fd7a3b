/**
 * The committed blocks in a stopped replica's log that its state lacks. The state is written behind
 * the log, so a kill leaves some. They are run here by the block rules alone, and nothing is signed.
 */
import type { Application } from "../../core/application.js";
import { ReplayError, UnreadableRow } from "../../core/events.js";
import { codeOf, isSameCode } from "../../core/history/code.js";
import { History } from "../../core/history/history.js";
import type { Journal, StateStore } from "../../core/ports.js";
import { ProgressTracker } from "../../core/progress.js";
import type { BlockResult } from "../../core/rules/block-result.js";
import { BlockRules } from "../../core/rules/block-rules.js";
import type { ExecutedEntry } from "../../core/rules/block.js";
import type { Agreed } from "../../core/rules/context.js";
import type { Row } from "../../core/rules/rows.js";
import type { StateLog } from "../../core/snapshot-store.js";
import { verifyEd25519 } from "../../crypto/ed25519.js";
import { sha256 } from "../../crypto/sha256.js";
import { defined } from "../../formats/assert.js";
import { equalBytes, NO_BYTES } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { entryHash, type Point } from "../../formats/entry-hash.js";
import type { Signed } from "../../formats/generated/client.js";
import type { Code } from "../../formats/generated/history.js";
import type { EntryRecord } from "../../formats/generated/journal.js";
import type { Steps } from "./steps.js";

function agreedOf(cluster: Cluster, app: Application): Agreed {
  return { ...cluster, replicas: cluster.replicas.length, app };
}

function rulesOf(agreed: Agreed): BlockRules {
  const crypto = { hash: sha256, verifyClient: verifyEd25519 };
  return new BlockRules(agreed, { crypto, observe: () => undefined });
}

/** To cut a snapshot, the rules need only the application's name. */
export function snapshotRules(cluster: Cluster, name: string): BlockRules {
  const execute = (): never => {
    throw new TypeError("No block runs without the application's code");
  };
  return rulesOf(agreedOf(cluster, { name, version: 0, execute }));
}

type Obstacle =
  /** The code that ran them was not given. The first release did not record which that was. */
  | { readonly cause: "no-code"; readonly code: Code | undefined }
  /** They belong to other code than the replica's, so it was waiting for a snapshot. */
  | { readonly cause: "upgrade" }
  /** The first of them came out otherwise than when the replica ran it. */
  | { readonly cause: "differs" };

/** Why the last `blocks` of the log were left out. */
export type Unrun = Obstacle & { readonly blocks: number };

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

export interface TailStore {
  readonly state: StateStore;
  /** Given if the state is a log. */
  readonly log: Pick<StateLog, "busy" | "whenReady"> | undefined;
}

export class LogTail {
  /** The replica had lost its data, and had not caught up yet. */
  rejoining = false;
  private readonly agreed: Agreed;
  private readonly rules: BlockRules;
  private readonly progress: ProgressTracker;
  private readonly history: History;
  private readonly instances: InstanceTail[];

  constructor(
    cluster: Cluster,
    app: Application,
    private readonly journal: Pick<Journal, "replay" | "readPayload">,
    private readonly store: TailStore,
    private readonly steps: Steps,
  ) {
    this.agreed = agreedOf(cluster, app);
    this.rules = rulesOf(this.agreed);
    const head = this.rules.readHead(store.state);
    this.progress = new ProgressTracker(head);
    this.history = new History(this.progress, () => undefined);
    this.instances = head.cursors.map((cursor, instance) => new InstanceTail(instance, cursor));
    journal.replay(({ instance, body, history }) => {
      const tail = this.instances[instance];
      if (history) this.history.restore(history);
      if (body?.$case === "rejoining") this.rejoining = body.value;
      else if (tail && body?.$case === "mark") tail.committed = body.value.committed;
      else if (tail && body?.$case === "entry" && body.value.position > tail.cursor.position) {
        tail.entries.set(body.value.position, body.value);
      }
    });
  }

  /** Puts the blocks into the state, which is that of the application with this name. */
  async run(name: string, signal: AbortSignal): Promise<Unrun | undefined> {
    let obstacle = this.obstacle(name);
    let blocks = 0;
    for (const planned of this.blocks()) {
      signal.throwIfAborted();
      if (!obstacle && (await this.keep(await this.compute(planned)))) continue;
      obstacle ??= { cause: "differs" };
      blocks++;
    }
    return obstacle && blocks > 0 ? { ...obstacle, blocks } : undefined;
  }

  /** A block is only ever computed by the code that first ran it. */
  private obstacle(name: string): Obstacle | undefined {
    const { agreed, history, progress } = this;
    const { recorded, code, since } = history;
    if ((recorded && !code) || progress.head.height < since) return { cause: "upgrade" };
    const isSame = agreed.app.name === name && (!code || isSameCode(agreed, code, codeOf(agreed)));
    return isSame ? undefined : { cause: "no-code", code };
  }

  /** False if the block came out otherwise than the journal says it did. */
  private async keep(result: BlockResult): Promise<boolean> {
    try {
      this.history.onBlock(result.statement);
    } catch (error) {
      if (error instanceof ReplayError) return false;
      throw error;
    }
    await this.steps.take((done) => this.store.state.apply(result.rows, done, result.records));
    this.progress.reset(result.head);
    return true;
  }

  /** Each is given once, in order, up to the first of which a part is not known to be committed. */
  private *blocks(): Generator<PlannedBlock> {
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

  private async compute({ order, slots, assigns }: PlannedBlock): Promise<BlockResult> {
    const { rules, steps } = this;
    const { state, log } = this.store;
    while (log?.busy) await steps.take((done) => log.whenReady(done));
    const block = rules.openBlock(state, this.progress.head, assigns);
    for (const slot of slots) {
      block.turnTo(slot.instance);
      for (const request of rules.parseBatch(this.payload(slot))) {
        const { key, message, signature } = rules.signatureOf(request);
        if (!verifyEd25519(key, message, signature)) continue;
        for (let pause; (pause = block.run(request));) {
          const range = pause;
          if (range === "turn-over") continue;
          const page = await steps.take<[Row[], boolean]>((done) =>
            state.scan(
              range,
              (...found) => done(found),
              () => steps.fail(new UnreadableRow()),
            ),
          );
          block.supply(range, ...page);
        }
      }
      block.endSlot(slot);
    }
    return defined(block.close(order), "a block that waits for no pool");
  }

  private payload({ size, location }: Entry): Uint8Array {
    return size > 0 ? this.journal.readPayload(location) : NO_BYTES;
  }
}
