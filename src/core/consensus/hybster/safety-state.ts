import { assert, defined } from "../../../formats/assert.js";
import type { Certificate, Header, HybsterRecord } from "../../../formats/generated/hybster.js";
import type { InstanceContext } from "../instance.js";
import { type HybsterSafety, tipOf } from "./claims.js";
import { compareSlots, type ReplicaState, type Tip, type TipProof } from "./safety.js";

/**
 * A Hybster replica's durable position in one instance. Its certified tip changes only in the same
 * step as the entries that it covers.
 */
export class SafetyState implements ReplicaState {
  view = 0;
  viewStart = 0;
  certifiedTip: TipProof;
  /** Where `certifiedTip` ends. */
  tip: Tip;
  /** Its entries may still be on their way. */
  highestCommit: Certificate;

  constructor(
    private readonly context: InstanceContext,
    readonly safety: HybsterSafety,
    genesis: Certificate,
    private readonly onNewView: () => void,
  ) {
    this.certifiedTip = { certificate: genesis, headers: [] };
    this.tip = this.highestCommit = genesis;
  }

  get started(): boolean {
    return this.safety.hasStarted(this);
  }

  get settled(): boolean {
    return this.safety.isSettled(this);
  }

  get leading(): boolean {
    return this.context.leader(this.view) === this.context.env.id;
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
    const { chain, env } = this.context;
    assert(this.safety.follows(header, this.tip), "a view has one history");
    assert(headers.length < env.rules.pipelineDepth, "a certified tip has at most P headers");
    this.setCertifiedTip({ certificate, headers: [...headers, header] });
    assert(chain.holds(this.tip), "a replica holds every entry that it votes for");
  }

  /** R3 (Commit): a verified commit certificate from any view commits its whole prefix. */
  learnCommit(certificate: Certificate): void {
    if (!this.lacksCommit(certificate)) return;
    this.highestCommit = certificate;
    this.context.fetcher.commit(certificate);
    this.context.relay(
      { $case: "hybster", value: { body: { $case: "certificate", value: certificate } } },
      0,
    );
    if (certificate.view > this.view) {
      this.enter(certificate.view);
      this.context.env.count("view-joined", this.context.id);
    }
    if (!this.adoptCommit()) this.persist();
    this.context.changed();
  }

  /** Bases the certified tip on the highest commit certificate, once its entries are in hand. */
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
    const certificate = defined(certifiedTip?.certificate, "a stored certified tip");
    this.view = view;
    this.viewStart = viewStart;
    this.highestCommit = defined(highestCommit, "a stored commit certificate");
    this.certifiedTip = { certificate, headers: certifiedTip?.headers ?? [] };
    this.tip = tipOf(this.context.env.crypto.hash, this.certifiedTip);
  }

  private setCertifiedTip(certifiedTip: TipProof): void {
    const tip = tipOf(this.context.env.crypto.hash, certifiedTip);
    assert(this.safety.keepsRank(this.tip, tip), "a certified tip never loses rank");
    assert(tip.view <= this.view, "a replica enters a view before it takes up its log");
    this.certifiedTip = certifiedTip;
    this.tip = tip;
    this.persist();
    this.context.changed();
  }
}
