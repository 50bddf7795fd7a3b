import { defined } from "../../../formats/assert.js";
import { equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { Point } from "../../../formats/entry-hash.js";
import type { Stored } from "../../chain.js";
import {
  type Delivery,
  type LinkedEntries,
  type Needs,
  satisfies,
  type WantedEntries,
  type WantedPayload,
  wantEntries,
  wantPayload,
} from "../../sync/needs.js";
import type { InstanceContext } from "../instance.js";

interface BranchEntry extends Point {
  readonly digest: Uint8Array;
  content: Uint8Array | Stored | undefined;
}

/**
 * Gathers the entries up to a certified tip, without touching the chain's tentative
 * entries. Such a tip is never more than P past a commit certificate, so all but its last P entries
 * are committed and are left to the fetcher.
 */
export class Branch implements Needs {
  private anchor: Point | undefined;
  private entries: BranchEntry[] = [];

  constructor(
    private readonly context: InstanceContext,
    private readonly tip: Point,
    private readonly holder: number,
  ) {}

  /** Whether every entry up to the tip is in hand. */
  gathered(): boolean {
    if (this.context.chain.holds(this.tip)) return true;
    return this.open && !!this.anchor && this.missing().length === 0 && this.attached();
  }

  /** Makes the gathered entries the chain's. */
  install(): void {
    const { chain } = this.context;
    if (chain.holds(this.tip)) return;
    for (const { position, digest, content } of this.uncommitted()) {
      const held = defined(content, "a gathered entry");
      chain.put(
        position,
        chain.store(held instanceof Uint8Array ? held : chain.read(held), digest),
      );
    }
  }

  wantedEntries(): WantedEntries[] {
    return this.open && !this.anchor ? [wantEntries(this.tip, this.floor(), this.holder)] : [];
  }

  wantedPayloads(): WantedPayload[] {
    const missing = this.open ? this.missing() : [];
    return missing.map(({ position, digest }) => wantPayload(position, digest, this.holder));
  }

  onEntries(entries: LinkedEntries): void {
    const [wanted] = this.wantedEntries();
    if (!wanted || !satisfies(entries, wanted)) return;
    const digests = entries.digests.slice(-wanted.count);
    const [anchor, ...points] = entries.points.slice(-wanted.count - 1);
    this.anchor = defined(anchor, "the anchor");
    this.entries = points.map((point, i) => {
      return { digest: defined(digests[i], "a linked digest"), content: undefined, ...point };
    });
    this.context.fetcher.commit(this.anchor);
  }

  onPayloads(delivery: Delivery): void {
    for (const entry of this.entries) entry.content ??= delivery(entry.digest);
  }

  /** The chain neither holds the tip nor is committed past it. */
  private get open(): boolean {
    const { chain } = this.context;
    return this.tip.position > chain.committed && !chain.holds(this.tip);
  }

  private floor(): number {
    const { chain, env } = this.context;
    return Math.max(chain.committed, this.tip.position - env.rules.pipelineDepth);
  }

  private uncommitted(): BranchEntry[] {
    return this.entries.filter((entry) => entry.position > this.context.chain.committed);
  }

  private missing(): BranchEntry[] {
    const { chain, env } = this.context;
    const empty = env.crypto.hash(NO_BYTES);
    return this.uncommitted().filter((entry) => {
      if (entry.content instanceof Uint8Array) return false;
      // Looked up afresh each time: an entry that has left the chain may leave the journal too.
      const held = chain.at(entry.position);
      entry.content = equalBytes(held?.digest, entry.digest) ? held : undefined;
      if (equalBytes(entry.digest, empty)) entry.content = NO_BYTES;
      return !entry.content;
    });
  }

  private attached(): boolean {
    const { chain } = this.context;
    const joint = [this.anchor, ...this.entries].find(
      (point) => point?.position === chain.committed,
    );
    return joint !== undefined && chain.holds(joint);
  }
}
