/** Writes, checks and collects the signed messages that open a view. */
import { assert } from "../../../formats/assert.js";
import { copyBytes, equalBytes } from "../../../formats/bytes.js";
import { decode, encode } from "../../../formats/codec.js";
import {
  type Claim,
  type NewView,
  type SignedReport,
  type ViewChange,
  ViewChangeReport,
} from "../../../formats/generated/slotted.js";
import { COUNT_MAX, KIB, PEER_FRAME_BYTES_MAX } from "../../../formats/limits.js";
import type { Sizes } from "../../../formats/protocols.js";
import { signedBytes } from "../../../formats/signed-bytes.js";
import type { InstanceContext } from "../instance.js";
import { CLAIM_BYTES_MAX, type Signing } from "./claims.js";
import { FRESH_DIGESTS_MAX, isInOrder, type Plan, type SlotClaims } from "./safety.js";
import type { Slots, SlotState } from "./slots.js";

/** Leaves room in a frame for the checkpoint, and for each report's sender and signature. */
export const REPORTS_BYTES_MAX = PEER_FRAME_BYTES_MAX - 128 * KIB;
/** A larger report for a view not yet entered is dropped. Its sender repeats it. */
const EARLY_REPORT_BYTES_MAX = 32 * KIB;

/** Where the view changes of PBFT and SBFT differ. */
export interface ViewRules<Votes> {
  claimsOf(slot: SlotState<Votes>): SlotClaims;
  /** Whether a peer's claim to have prepared is in order. */
  admits(prepared: Claim): boolean;
  plan(reports: readonly ViewChangeReport[], sizes: Sizes, noOp: Uint8Array): Plan | undefined;
}

interface Sender {
  readonly signed: SignedReport;
  readonly report: ViewChangeReport;
}

/** A view that may start. */
export interface Opening extends Plan {
  readonly newView: NewView;
  /** A replica that says it accepted a digest. */
  holderOf(digest: Uint8Array): number | undefined;
}

export class ViewChanges<Votes> {
  /** Each replica's report for the highest view that this replica would lead. */
  private readonly senders = new Map<number, Sender>();
  private untried = false;

  constructor(
    private readonly context: InstanceContext,
    private readonly slots: Slots<Votes>,
    private readonly rules: ViewRules<Votes>,
  ) {}

  /** This replica's VIEW-CHANGE. It may leave only once the journal is synced. */
  report(view: number): ViewChange {
    const { env, chain, checkpoints } = this.context;
    const { low } = this.slots;
    const claims = this.slots.after(low).map((slot) => this.rules.claimsOf(slot));
    const body = encode(ViewChangeReport, {
      low,
      committed: chain.committed,
      accepted: claims.flatMap((slot) => slot.accepted),
      prepared: claims.flatMap((slot) => slot.prepared ?? []),
    });
    const signature = env.crypto.sign(reportBytes(this.context, view, body));
    return { report: { sender: env.id, view, body, signature }, checkpoint: checkpoints.stable };
  }

  /** Keeps a report for a view from `presentView` on. False if no correct replica sends it. */
  collect(from: number, { report: sent, checkpoint }: ViewChange, presentView: number): boolean {
    if (sent?.sender !== from || sent.view >= COUNT_MAX) return false;
    if (this.context.leader(sent.view) !== this.context.env.id) return false;
    if (sent.view <= (this.senders.get(from)?.signed.view ?? 0)) return true;
    if (sent.view > presentView && sent.body.length > EARLY_REPORT_BYTES_MAX) return true;
    const signed = copyReport(sent);
    const report = this.read(signed);
    if (!report || !this.proves(checkpoint, report.low)) return false;
    this.senders.set(from, { signed, report });
    this.untried = true;
    return true;
  }

  /** As the leader of `view`, opens it if the reports so far decide every slot. */
  lead(view: number): Opening | undefined {
    const { env } = this.context;
    const own = this.senders.get(env.id);
    if (!this.untried || own?.signed.view !== view) return undefined;
    this.untried = false;
    // Shortest first, so that padded reports cannot push correct ones out of the frame.
    let bytes = own.signed.body.length;
    const others = [...this.senders.values()]
      .filter((sender) => sender !== own && sender.signed.view === view)
      .sort((a, b) => a.signed.body.length - b.signed.body.length)
      .filter(({ signed }) => (bytes += signed.body.length) <= REPORTS_BYTES_MAX);
    return this.open(view, [own, ...others], (message) => env.crypto.sign(message));
  }

  /** Checks a NEW-VIEW, from its leader or from anyone who forwards it. */
  follow({ view, reports, signature, checkpoint }: NewView): Opening | undefined {
    const { env } = this.context;
    if (view >= COUNT_MAX || reports.length > env.replicas) return undefined;
    if (new Set(reports.map((t) => t.sender)).size < reports.length) return undefined;
    // Correct replicas must be able to store and forward whatever they accept.
    const bytes = reports.reduce((sum, { body }) => sum + body.length, 0);
    if (bytes > REPORTS_BYTES_MAX) return undefined;
    const message = newViewBytes(this.context, view, reports);
    if (!env.crypto.verifyReplica(this.context.leader(view), message, signature)) return undefined;
    const senders: Sender[] = [];
    for (const signed of reports.map(copyReport)) {
      const report = signed.view === view ? this.read(signed) : undefined;
      if (!report || !this.proves(checkpoint, report.low)) return undefined;
      senders.push({ signed, report });
    }
    return this.open(view, senders, () => copyBytes(signature));
  }

  /** Drops the reports for views up to `view`. */
  forget(view: number): void {
    for (const [sender, { signed }] of this.senders) {
      if (signed.view <= view) this.senders.delete(sender);
    }
  }

  private open(
    view: number,
    senders: readonly Sender[],
    sign: (message: Uint8Array) => Uint8Array,
  ): Opening | undefined {
    const said = senders.map(({ report }) => report);
    const distinct = new Set(senders.map(({ signed }) => signed.sender)).size === senders.length;
    assert(distinct, "a new view counts each replica once");
    const plan = this.rules.plan(said, this.context.env, this.slots.noOp);
    if (!plan) return undefined;
    const reports = senders.map(({ signed }) => signed);
    const signature = sign(newViewBytes(this.context, view, reports));
    return {
      ...plan,
      newView: { view, reports, signature, checkpoint: undefined },
      holderOf: (digest) =>
        senders.find(({ report }) =>
          report.accepted.some((claim) => equalBytes(claim.digest, digest)),
        )?.signed.sender,
    };
  }

  /** Whether the stable checkpoint reaches `low`, once the one offered has been considered. */
  private proves(checkpoint: ViewChange["checkpoint"], low: number): boolean {
    if (low > this.slots.low && checkpoint) this.context.checkpoints.learn(checkpoint);
    return low <= this.slots.low;
  }

  private read({ sender, view, body, signature }: SignedReport): ViewChangeReport | undefined {
    const { env } = this.context;
    const { window } = this.slots;
    // Per slot: the fresh digests of every replica, the no-op, and one prepared claim.
    const claimsMax = window * (FRESH_DIGESTS_MAX * env.replicas + 2);
    if (sender >= env.replicas || body.length > claimsMax * CLAIM_BYTES_MAX) return undefined;
    const message = reportBytes(this.context, view, body);
    if (!env.crypto.verifyReplica(sender, message, signature)) return undefined;
    const report = decode(ViewChangeReport, body);
    if (!report || !isInOrder(report, view, window)) return undefined;
    // One bad certificate voids the whole report, so it can never outrank a good one.
    return report.prepared.every((claim) => this.rules.admits(claim)) ? report : undefined;
  }
}

export function reportBytes({ env, id }: Signing, view: number, body: Uint8Array): Uint8Array {
  return signedBytes(env.domain, "view-change", id, view, env.crypto.hash(body));
}

export function newViewBytes(
  { env, id }: Signing,
  view: number,
  reports: readonly SignedReport[],
): Uint8Array {
  const fields = reports.flatMap(({ sender, body }) => [sender, env.crypto.hash(body)]);
  return signedBytes(env.domain, "new-view", id, view, ...fields);
}

function copyReport({ sender, view, body, signature }: SignedReport): SignedReport {
  return { sender, view, body: copyBytes(body), signature: copyBytes(signature) };
}
