/**
 * SBFT's linear votes in place of PBFT's, for an instance of RCC. Its one leader collects the shares. Shares
 * and certificates take the bytes and the time that they do in the product's SBFT, and say nothing.
 */
import { type Certified, CertifiedStep } from "../../../formats/generated/lab.js";
import { SHARE_BYTES } from "../../sim/stand-in-crypto.js";
import { combineMs } from "../model/costs.js";
import type { Task } from "../model/machine.js";
import { TUNING } from "../model/world.js";
import type { Body } from "./peer-host.js";
import { type Ballot, SlotLog } from "./slot-log.js";
import { reachedBy } from "./voters.js";

const { CERTIFIED_STEP_ACCEPT: ACCEPT, CERTIFIED_STEP_PREPARED: PREPARED } = CertifiedStep;
const { CERTIFIED_STEP_COMMIT: COMMIT, CERTIFIED_STEP_DECIDED: DECIDED } = CertifiedStep;
const SHARE = new Uint8Array(SHARE_BYTES);
/** As long as the product's SBFT waits for the fast path at most. */
const FAST_WAIT_MS = TUNING.timeoutMs / 5;

export class SbftLog extends SlotLog {
  /** Its own ballots that have left the fast path. */
  private readonly slow = new WeakSet<Ballot>();

  override receive(from: number, body: Body): void {
    if (body.$case === "certified") this.onCertified(from, body.value);
    else super.receive(from, body);
  }

  protected override advance(ballot: Ballot): void {
    const { machine, payloads } = this.peer;
    if (!this.votesOn(ballot) || ballot.proposer === undefined || ballot.stage !== "new") return;
    ballot.stage = "admitting";
    const accept = (): void => {
      if (!this.votesOn(ballot)) return;
      // The fast path may decide it unseen, so a report must tell of it.
      this.prepared[ballot.position] = ballot;
      this.share(ballot, ACCEPT, 2);
    };
    payloads.when(ballot.digest, () => machine.sync(accept));
  }

  private onCertified(from: number, { step, view, position, digest, delivered }: Certified): void {
    const { peer } = this;
    const ballot = this.ballotOf(view, position, digest);
    if (step === ACCEPT || step === COMMIT) {
      this.marks[from] = delivered;
      if (step === ACCEPT) return this.onAccept(from, ballot);
      if (ballot.commits.add(from) && ballot.commits.size === peer.quorum)
        this.certify(ballot, DECIDED, peer.quorum);
      return;
    }
    const checked: Task = () => {
      if (step === DECIDED) this.decide(ballot);
      else if (this.votesOn(ballot)) peer.machine.sync(() => this.share(ballot, COMMIT, 1));
    };
    if (from === peer.id) return checked();
    this.marks.fill(delivered);
    peer.machine.offload(peer.world.costs.verifyGroupMs, checked);
  }

  private onAccept(from: number, ballot: Ballot): void {
    const { machine, quorum, replicas, up } = this.peer;
    const { prepares } = ballot;
    if (!prepares.add(from) || this.slow.has(ballot)) return;
    if (prepares.size === replicas) return this.certify(ballot, DECIDED, replicas);
    if (prepares.size !== quorum) return;
    machine.after(up.includes(false) ? 0 : FAST_WAIT_MS, () => {
      if (prepares.size === replicas) return;
      this.slow.add(ballot);
      this.certify(ballot, PREPARED, quorum);
    });
  }

  private share(ballot: Ballot, step: CertifiedStep, count: number): void {
    const { peer } = this;
    let left = count;
    const signed: Task = () => {
      if (--left > 0) return;
      const signatures = new Array<Uint8Array>(count).fill(SHARE);
      peer.send(this.id, this.message(ballot, step, this.delivered, signatures));
    };
    for (let i = 0; i < count; i++) peer.machine.offload(peer.world.costs.signShareMs, signed);
  }

  private certify(ballot: Ballot, step: CertifiedStep, shares: number): void {
    const { peer } = this;
    const { costs } = peer.world;
    peer.machine.offload(combineMs(costs, shares) + costs.verifyGroupMs, () =>
      peer.announce(this.message(ballot, step, reachedBy(this.marks, peer.quorum), [SHARE])),
    );
  }

  private message(
    { view, position, digest }: Ballot,
    step: CertifiedStep,
    delivered: number,
    signatures: Uint8Array[],
  ): Body {
    const value = { log: this.id, step, view, position, digest, delivered, signatures };
    return { $case: "certified", value };
  }
}
