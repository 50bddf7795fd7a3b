/** Judges a correct replica by what it sends, so that nothing it forgets in a crash can hide. */
import { kindOf } from "../../../formats/block-proof.js";
import type { HybsterMessage } from "../../../formats/generated/hybster.js";
import type { InstanceMessage, PeerMessage } from "../../../formats/generated/peer.js";
import {
  type Claim,
  type SlottedMessage,
  ViewChangeReport,
} from "../../../formats/generated/slotted.js";
import { hex, Violation } from "./violation.js";

interface Slot {
  readonly view: number;
  readonly position: number;
}

/** What one replica has said in one instance. */
interface Record {
  /** The latest slots that it voted for, and that it proposed, in Hybster. */
  voted: Slot;
  proposed: Slot;
  /** The last position that it has committed. */
  committed: number;
  /** The highest view for which it has given PBFT's or SBFT's report. */
  reported: number;
  /** By position, its latest first-round and second-round votes in PBFT or SBFT. */
  readonly accepted: Map<number, Claim>;
  readonly prepared: Map<number, Claim>;
}

export class Contradictions {
  private readonly said = new Map<string, Uint8Array>();
  private readonly records: Record[] = [];

  constructor(
    private readonly replica: number,
    private readonly replicas: number,
  ) {}

  sent({ body }: PeerMessage): void {
    switch (body?.$case) {
      case "instance":
        return this.onInstance(body.value);
      case "snapshot": {
        const inner = body.value.body;
        if (inner?.$case !== "share") return;
        return void this.once(`snapshot share at height ${inner.value.height}`, inner.value.share);
      }
      case "execSig": {
        const { height, signature } = body.value;
        return void this.once(`${kindOf(body.value)} share of block ${height}`, signature);
      }
      case "checkpointShare":
        return void this.once(`checkpoint share at height ${body.value.height}`, body.value.share);
      default:
    }
  }

  committed(instance: number, position: number): void {
    this.recordOf(instance).committed = position;
  }

  private recordOf(instance: number): Record {
    return (this.records[instance] ??= {
      voted: { view: 0, position: 0 },
      proposed: { view: 0, position: 0 },
      committed: 0,
      reported: 0,
      accepted: new Map(),
      prepared: new Map(),
    });
  }

  private onInstance({ instance, body }: InstanceMessage): void {
    const record = this.recordOf(instance);
    if (body?.$case === "hybster") return this.onHybster(instance, record, body.value);
    if (body?.$case !== "pbft" && body?.$case !== "sbft") return;
    const inner = body.value.body;
    if (inner?.$case === "shared") return this.onShared(instance, record, inner.value);
    if (inner?.$case === "acceptShares") this.vote(instance, record, "accepted", inner.value.claim);
    if (inner?.$case === "prepare" && body.$case === "pbft") {
      this.vote(instance, record, "accepted", inner.value);
    }
    if (inner?.$case === "commit" || inner?.$case === "commitShare") {
      this.vote(instance, record, "prepared", inner.value);
    }
  }

  private onHybster(instance: number, record: Record, { body }: HybsterMessage): void {
    if (body?.$case === "startSig") {
      this.once(`start vote in instance ${instance}, view ${body.value.view}`, body.value.hash);
    } else if (body?.$case === "commitSig") {
      this.once(`vote in ${where(instance, body.value)}`, body.value.hash);
      if (precedes(record.voted, body.value)) record.voted = body.value;
    } else if (
      body?.$case === "prepare" &&
      body.value.header &&
      this.leads(instance, body.value.header)
    ) {
      const { header } = body.value;
      this.once(`proposal in ${where(instance, header)}`, header.digest);
      if (precedes(record.proposed, header)) record.proposed = header;
    } else if (body?.$case === "viewChange") {
      const { certificate, headers = [] } = body.value.certifiedTip ?? {};
      const tip = headers.at(-1) ?? certificate;
      // A leader's headers may not outlive a crash. It signs them again, but not while it is
      // fetching what was committed past its tip. Meanwhile only another's tip covers its promise.
      const fetching = tip !== undefined && record.committed > tip.position;
      for (const backed of fetching ? [record.voted] : [record.voted, record.proposed]) {
        if (tip && !precedes(tip, backed)) continue;
        this.fail(`backed ${where(instance, backed)}, and left that out of its certified tip`);
      }
    }
  }

  private onShared(instance: number, record: Record, { body }: SlottedMessage): void {
    if (
      body?.$case === "prePrepare" &&
      body.value.header &&
      this.leads(instance, body.value.header)
    ) {
      this.once(`proposal in ${where(instance, body.value.header)}`, body.value.header.digest);
    }
    const signed = body?.$case === "viewChange" ? body.value.report : undefined;
    if (signed?.sender !== this.replica) return;
    record.reported = Math.max(record.reported, signed.view);
    const report = ViewChangeReport.decode(signed.body);
    for (const round of ["accepted", "prepared"] as const) {
      for (const [position, vote] of record[round]) {
        if (position <= report.low) record[round].delete(position);
        if (position <= report.low || vote.view >= signed.view) continue;
        if (report[round].some((c) => c.position === position && c.view >= vote.view)) continue;
        this.fail(`${round} ${where(instance, vote)}, and left that out of its report`);
      }
    }
  }

  /** A replica also passes on the proposals of other leaders, and does not back them by that. */
  private leads(instance: number, { view }: Slot): boolean {
    return (instance + view) % this.replicas === this.replica;
  }

  private vote(
    instance: number,
    record: Record,
    round: "accepted" | "prepared",
    claim?: Claim,
  ): void {
    if (!claim || !this.once(`${round} vote in ${where(instance, claim)}`, claim.digest)) return;
    if (claim.view < record.reported) {
      this.fail(`voted in ${where(instance, claim)} after leaving for view ${record.reported}`);
    }
    if (claim.view >= (record[round].get(claim.position)?.view ?? 0)) {
      record[round].set(claim.position, claim);
    }
  }

  /** True the first time that the subject comes up. */
  private once(subject: string, content: Uint8Array): boolean {
    const earlier = this.said.get(subject);
    if (!earlier) this.said.set(subject, content);
    else if (Buffer.compare(earlier, content) !== 0) {
      const [first, second] = [earlier, content].map((bytes) => hex(bytes).slice(0, 16));
      this.fail(`sent ${first} and then ${second} as its ${subject}`);
    }
    return !earlier;
  }

  private fail(what: string): never {
    throw new Violation("self-contradiction", `replica ${this.replica} ${what}`);
  }
}

function precedes(a: Slot, b: Slot): boolean {
  return a.view < b.view || (a.view === b.view && a.position < b.position);
}

function where(instance: number, { view, position }: Slot): string {
  return `instance ${instance}, view ${view}, slot ${position}`;
}
