import { copyBytes } from "../../formats/bytes.js";
import type { Scheme } from "./schemes.js";

export interface CollectorListener<Proof> {
  proved(proof: Proof): void;
  /** This replica's share is not one on the statement. Whether that is a lie is for the caller. */
  refused?(replica: number): void;
  /** Once this is false, nothing more is combined or reported. */
  wanted?(): boolean;
}

/**
 * Gathers shares on one statement, one from each replica, until enough make a proof. Shares are not
 * checked as they come. Enough are combined and the proof is checked once; only if that fails are
 * the bad ones found, and the others tried again.
 */
export class QuorumCollector<Proof> {
  /** Undefined for a replica whose share was bad. It gets no second try. */
  private readonly shares = new Map<number, Uint8Array | undefined>();
  private usable = 0;
  private state: "open" | "combining" | "proved" = "open";

  /** Without a listener it only gathers, until `combine` gives it one. */
  constructor(
    private readonly scheme: Scheme<Proof>,
    private readonly statement: Uint8Array,
    private listener?: CollectorListener<Proof>,
  ) {}

  /** There are enough shares, unless some turn out to be bad. */
  get full(): boolean {
    return this.usable >= this.scheme.threshold;
  }

  shareOf(replica: number): "none" | "held" | "refused" {
    if (!this.shares.has(replica)) return "none";
    return this.shares.get(replica) ? "held" : "refused";
  }

  add(replica: number, share: Uint8Array): void {
    if (this.shares.has(replica)) return;
    this.shares.set(replica, copyBytes(share));
    this.usable++;
    this.advance();
  }

  /** Combines as soon as there are enough good shares. */
  combine(listener: CollectorListener<Proof>): void {
    this.listener ??= listener;
    this.advance();
  }

  private advance(): void {
    const { scheme, listener } = this;
    if (!listener || this.state !== "open" || !this.full || listener.wanted?.() === false) return;
    this.state = "combining";
    const shares = [...this.shares]
      .flatMap(([replica, share]) => (share ? [{ replica, share }] : []))
      .slice(0, scheme.threshold);
    scheme.combine(this.statement, shares, (proof, culprits) => {
      this.state = proof === undefined ? "open" : "proved";
      if (listener.wanted?.() === false) return;
      if (proof !== undefined) return listener.proved(proof);
      for (const replica of culprits) {
        this.shares.set(replica, undefined);
        this.usable--;
        listener.refused?.(replica);
      }
      if (culprits.length > 0) this.advance();
    });
  }
}
