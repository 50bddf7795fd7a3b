import { defined } from "../../../formats/assert.js";
import { copyBytes, equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { Point } from "../../../formats/entry-hash.js";
import type { ChainEntries } from "../../../formats/generated/peer.js";
import type { Stored } from "../../chain.js";
import { verifyEntries } from "../../sync/fetcher.js";
import { nextPeer } from "../../sync/next-peer.js";
import type { InstanceContext } from "../instance.js";

interface BranchEntry extends Point {
  readonly digest: Uint8Array;
  content: Uint8Array | Stored | undefined;
}

const RETRY_TICKS = 4;

/**
 * Gathers the entries up to a certified tip, without touching the chain's tentative
 * entries. Such a tip is never more than P past a commit certificate, so all but its last P entries
 * are committed and are left to the fetcher.
 */
export class Branch {
  private anchor: Point | undefined;
  private entries: BranchEntry[] = [];
  private asked = false;
  private waitedTicks = 0;
  private timeoutTicks = RETRY_TICKS;

  constructor(
    private readonly context: InstanceContext,
    private readonly tip: Point,
    private source: number,
  ) {}

  /** Whether every entry up to the tip is in hand. Asks for what is not. */
  gather(): boolean {
    const { chain, env } = this.context;
    if (chain.holds(this.tip)) return true;
    if (this.tip.position <= chain.committed) return false;
    if (this.source === env.id) this.source = nextPeer(env, env.id);
    const missing = this.anchor && this.missing();
    if (missing?.length === 0) return this.attached();
    if (this.asked) return false;
    this.asked = true;
    if (missing) {
      const positions = missing.map((entry) => entry.position);
      const digests = missing.map((entry) => entry.digest);
      this.context.send(this.source, { $case: "payloadsQuery", value: { positions, digests } });
    } else {
      const { position, hash } = this.tip;
      const value = { position, hash, count: position - this.floor() };
      this.context.send(this.source, { $case: "entriesQuery", value });
    }
    return false;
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

  onEntries(entries: ChainEntries): void {
    const points = this.anchor ? undefined : verifyEntries(this.context.env, entries, this.tip);
    const floor = this.floor();
    const start = points?.findIndex((point) => point.position === floor) ?? -1;
    if (!points || start < 0) return;
    this.anchor = defined(points[start], "the anchor");
    this.entries = points.slice(start + 1).map((point, i) => {
      const digest = copyBytes(defined(entries.digests[start + i], "a linked digest"));
      return { digest, content: undefined, ...point };
    });
    this.context.fetcher.commit(this.anchor, this.source);
    this.asked = false;
  }

  onPayload(payload: Uint8Array, digest: Uint8Array): void {
    for (const entry of this.entries) {
      if (entry.content || !equalBytes(entry.digest, digest)) continue;
      entry.content = payload;
      this.asked = false;
      this.waitedTicks = 0;
    }
  }

  tick(): void {
    if (!this.asked || ++this.waitedTicks < this.timeoutTicks) return;
    this.waitedTicks = 0;
    this.timeoutTicks = Math.min(this.timeoutTicks + 1, 4 * RETRY_TICKS);
    this.source = nextPeer(this.context.env, this.source);
    this.asked = false;
    this.context.changed();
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
