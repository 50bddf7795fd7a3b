import { defined } from "../../../formats/assert.js";
import type { Certificate, Header, HybsterRecord } from "../../../formats/generated/hybster.js";
import type { InstanceContext } from "../instance.js";
import { compareSlots, tipOf, type VerifiedTip, type Tip } from "./claims.js";

/**
 * A Hybster replica's durable position in one instance. The rank of its certified tip never falls, and
 * certified tip changes only in the same step as the entries that it covers (R10).
 */
export class SafetyState {
  view = 0;
  viewStart = 0;
  certifiedTip: VerifiedTip;
  /** The tip of the certified tip. */
  tip: Tip;
  /** Its entries may still be on their way. */
  highestCommit: Certificate;

  constructor(
    private readonly context: InstanceContext,
    genesis: Certificate,
    private readonly onNewView: () => void,
  ) {
    this.certifiedTip = { certificate: genesis, headers: [] };
    this.tip = this.highestCommit = genesis;
  }

  /** The log is that of the present view. */
  get started(): boolean {
    return this.tip.view === this.view;
  }

  get settled(): boolean {
    return this.started && !this.certifiedTip.certificate.start;
  }

  get leading(): boolean {
    return this.context.leader(this.view) === this.context.env.id;
  }

  /** The highest position that may be proposed or voted for (R1, R2). */
  get limit(): number {
    return this.certifiedTip.certificate.position + this.context.env.rules.pipelineDepth;
  }

  /** Whether a commit certificate for this slot would be news. */
  lacksCommit(slot: Tip): boolean {
    return compareSlots(slot, this.highestCommit) > 0;
  }

  enter(view: number): void {
    if (view <= this.view) return;
    this.view = view;
    this.persist();
    this.onNewView();
  }

  /** Adds a header that follows the tip, and whose entry is in the chain. */
  extend(header: Header): void {
    const { certificate, headers } = this.certifiedTip;
    this.setCertifiedTip({ certificate, headers: [...headers, header] });
  }

  /** R3: a verified commit certificate from any view commits its whole prefix. */
  learnCommit(certificate: Certificate, source: number): void {
    if (!this.lacksCommit(certificate)) return;
    this.highestCommit = certificate;
    this.context.fetcher.commit(certificate, source);
    if (certificate.view > this.view) {
      this.enter(certificate.view);
      this.context.env.count("view-joined", this.context.id);
    }
    if (!this.adoptCommit()) this.persist();
    this.context.changed();
  }

  /** Makes the highest commit certificate the base of the certified tip, once its entries are in hand. */
  adoptCommit(): boolean {
    const certificate = this.highestCommit;
    const base = this.certifiedTip.certificate;
    const order = compareSlots(certificate, base);
    if (order < 0 || (order === 0 && !base.start)) return false;
    if (certificate.position > this.context.chain.committed) return false;
    if (certificate.view > base.view) {
      this.adopt(certificate);
    } else {
      const headers = this.certifiedTip.headers.filter((h) => h.position > certificate.position);
      this.setCertifiedTip({ certificate, headers });
    }
    return true;
  }

  /** Takes up a later view's log, which the chain holds, and drops older entries beyond it. */
  adopt(certificate: Certificate): void {
    this.context.chain.truncate(certificate.position);
    this.viewStart = certificate.position;
    this.setCertifiedTip({ certificate, headers: [] });
  }

  persist(): void {
    const { view, viewStart, certifiedTip, highestCommit } = this;
    this.context.persist({
      $case: "hybster",
      value: { view, viewStart, certifiedTip, highestCommit },
    });
  }

  restore({ view, viewStart, certifiedTip, highestCommit }: HybsterRecord): void {
    const certificate = defined(certifiedTip?.certificate, "stored certifiedTip");
    this.view = view;
    this.viewStart = viewStart;
    this.highestCommit = defined(highestCommit, "a stored commit certificate");
    this.certifiedTip = { certificate, headers: certifiedTip?.headers ?? [] };
    this.tip = tipOf(this.context.env.crypto.hash, this.certifiedTip);
  }

  private setCertifiedTip(certifiedTip: VerifiedTip): void {
    this.certifiedTip = certifiedTip;
    this.tip = tipOf(this.context.env.crypto.hash, certifiedTip);
    this.persist();
    this.context.changed();
  }
}
