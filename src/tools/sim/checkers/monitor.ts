import type { CoreEvent } from "../../../core/events.js";
import type { ExecProof, ServerMessage } from "../../../formats/generated/client.js";
import type { PeerMessage } from "../../../formats/generated/peer.js";
import { ExactlyOnce, ExecutionOrder, SlotAgreement } from "./agreement.js";
import { Contradictions } from "./contradictions.js";
import { Receipts } from "./receipts.js";
import { Violation } from "./violation.js";

/** Runs the safety checkers on every step of every replica that is not Byzantine. */
export class Monitor {
  /** The first one. It is kept rather than thrown, since the code under test might catch it. */
  violation: Violation | undefined;
  private readonly slots = new SlotAgreement();
  private readonly order = new ExecutionOrder();
  private readonly once = new ExactlyOnce();
  private readonly words: Contradictions[] = [];
  private readonly receipts = new Receipts(() => this.faults + 1 - this.unchecked.size);
  private readonly forgetful = new Set<number>();
  /** That of the application which each replica was last started with. */
  private readonly versions: number[] = [];

  constructor(
    private readonly replicas: number,
    private readonly faults: number,
    private readonly unchecked: Set<number>,
    private readonly isValid: (proof: ExecProof) => boolean,
  ) {}

  /** The replica has lost data. It must still execute correctly, but may go back on its word. */
  excuse(replica: number): void {
    this.forgetful.add(replica);
    this.receipts.forget(replica);
  }

  /** Nothing more is expected of the replica. */
  disown(replica: number): void {
    this.unchecked.add(replica);
  }

  checks(replica: number): boolean {
    return !this.unchecked.has(replica);
  }

  started(replica: number, version: number): void {
    this.versions[replica] = version;
    this.once.rewound(replica);
  }

  stopped(replica: number): void {
    this.receipts.rewound(replica);
  }

  event(replica: number, event: CoreEvent): void {
    this.check(replica, () => {
      if (event.kind === "committed") {
        this.slots.committed(replica, event.instance, event.position, event.digest);
        this.wordsOf(replica).committed(event.instance, event.position);
      } else if (event.kind === "block") {
        const version = this.versions[replica];
        this.order.block(replica, event.height, event.digest, event.resultsRoot, version);
        this.receipts.ran(replica, event);
      } else if (event.kind === "request" && event.fresh) {
        this.once.ran(replica, event.height, event.request, event.results.length);
      } else if (event.kind === "step" && event.step === "block-abandoned") {
        this.once.rewound(replica);
      } else if (event.kind === "rejected" && this.isCorrect(event.from)) {
        const detail = `replica ${replica} rejected correct replica ${event.from}: ${event.reason}`;
        throw new Violation("false-blame", detail);
      } else if (event.kind === "signer-locked" && this.isCorrect(replica)) {
        throw new Violation("false-blame", `the sound signer of replica ${replica} was locked`);
      }
    });
  }

  executing(replica: number, sequence: number, command: Uint8Array): void {
    this.check(replica, () => this.order.command(replica, sequence, command));
  }

  sent(replica: number, message: PeerMessage): void {
    const { body } = message;
    this.check(replica, () => {
      if (body?.$case === "execSig") this.receipts.signed(replica, body.value);
      if (body?.$case === "execProof") this.onProof(replica, body.value, false);
      if (!this.forgetful.has(replica)) this.wordsOf(replica).sent(message);
    });
  }

  replied(replica: number, { body }: ServerMessage): void {
    if (body?.$case !== "reply") return;
    const { proof, unchecked = false } = body.value;
    if (proof) this.check(replica, () => this.onProof(replica, proof, unchecked));
  }

  halted(replica: number, cause: unknown): void {
    this.check(replica, () => {
      throw new Violation("halt", `replica ${replica} threw ${String(cause)}`, { cause });
    });
  }

  /** Only a proof that goes to a client, marked as unchecked, may be bad. */
  private onProof(replica: number, proof: ExecProof, unchecked: boolean): void {
    if (this.isValid(proof)) return this.receipts.proved(proof);
    if (unchecked) return;
    const detail = `replica ${replica} vouched for a bad proof of block ${proof.height}`;
    throw new Violation("bad-proof", detail);
  }

  private wordsOf(replica: number): Contradictions {
    return (this.words[replica] ??= new Contradictions(replica, this.replicas));
  }

  private isCorrect(replica: number): boolean {
    return !this.unchecked.has(replica) && !this.forgetful.has(replica);
  }

  private check(replica: number, run: () => void): void {
    if (this.unchecked.has(replica)) return;
    try {
      run();
    } catch (error) {
      if (!(error instanceof Violation)) throw error;
      this.violation ??= error;
    }
  }
}
