import { defined } from "../../../formats/assert.js";
import { copyBytes, equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { Links } from "../../../formats/generated/peer.js";
import type { Point, Stored } from "../../chain.js";
import { nextPeer, verifyLinks } from "../../sync/fetcher.js";
import type { InstanceContext } from "../instance.js";

interface Link extends Point {
  readonly digest: Uint8Array;
  content: Uint8Array | Stored | undefined;
}

const RETRY_TICKS = 4;

/**
 * Gathers the entries up to the tip of verified evidence, without touching the chain's tentative
 * entries. Such a tip is never more than P past a commit certificate, so all but its last P entries
 * are committed and are left to the fetcher.
 */
export class Branch {
  private anchor: Point | undefined;
  private links: Link[] = [];
  private asked = false;
  private waitedTicks = 0;
  private patienceTicks = RETRY_TICKS;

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
      const positions = missing.map((link) => link.position);
      const digests = missing.map((link) => link.digest);
      this.context.send(this.source, { $case: "payloadsQuery", value: { positions, digests } });
    } else {
      const { position, hash } = this.tip;
      const value = { position, hash, count: position - this.floor() };
      this.context.send(this.source, { $case: "linksQuery", value });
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

  onLinks(links: Links): void {
    const points = this.anchor ? undefined : verifyLinks(this.context.env, links, this.tip);
    const floor = this.floor();
    const start = points?.findIndex((point) => point.position === floor) ?? -1;
    if (!points || start < 0) return;
    this.anchor = defined(points[start], "the anchor");
    this.links = points.slice(start + 1).map((point, i) => {
      const digest = copyBytes(defined(links.digests[start + i], "a linked digest"));
      return { digest, content: undefined, ...point };
    });
    this.context.fetcher.commit(this.anchor, this.source);
    this.asked = false;
  }

  onPayload(payload: Uint8Array, digest: Uint8Array): void {
    for (const link of this.links) {
      if (link.content || !equalBytes(link.digest, digest)) continue;
      link.content = payload;
      this.asked = false;
      this.waitedTicks = 0;
    }
  }

  tick(): void {
    if (!this.asked || ++this.waitedTicks < this.patienceTicks) return;
    this.waitedTicks = 0;
    this.patienceTicks = Math.min(this.patienceTicks + 1, 4 * RETRY_TICKS);
    this.source = nextPeer(this.context.env, this.source);
    this.asked = false;
    this.context.changed();
  }

  private floor(): number {
    const { chain, env } = this.context;
    return Math.max(chain.committed, this.tip.position - env.rules.pipelineDepth);
  }

  private uncommitted(): Link[] {
    return this.links.filter((link) => link.position > this.context.chain.committed);
  }

  private missing(): Link[] {
    const { chain, env } = this.context;
    const empty = env.crypto.hash(NO_BYTES);
    return this.uncommitted().filter((link) => {
      if (link.content instanceof Uint8Array) return false;
      // Looked up afresh each time: an entry that has left the chain may leave the journal too.
      const entry = chain.at(link.position);
      link.content = equalBytes(entry?.digest, link.digest) ? entry : undefined;
      if (equalBytes(link.digest, empty)) link.content = NO_BYTES;
      return !link.content;
    });
  }

  private attached(): boolean {
    const { chain } = this.context;
    const joint = [this.anchor, ...this.links].find((point) => point?.position === chain.committed);
    return joint !== undefined && chain.holds(joint);
  }
}
