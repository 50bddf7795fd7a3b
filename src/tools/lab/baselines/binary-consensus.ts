/** DBFT's binary consensus. Sets of values are masks: 1 holds the value 0, and 2 the value 1. */
import { BinaryStep } from "../../../formats/generated/lab.js";
import { TUNING } from "../model/world.js";
import type { Peer } from "./peer.js";
import { Voters } from "./voters.js";

export type Bit = 0 | 1;
const BOTH = 3;

export interface BinaryHost {
  readonly peer: Pick<Peer, "id" | "replicas" | "faults" | "quorum"> & {
    readonly machine: Pick<Peer["machine"], "after">;
  };
  /** To every replica, this one included, but not from within the call. */
  cast(round: number, step: BinaryStep, values: number): void;
  decided(value: Bit): void;
}

class Round {
  readonly estimates: readonly [Voters, Voters];
  readonly auxSenders: Voters;
  /** How many AUX messages hold each set of values. */
  readonly aux = [0, 0, 0, 0];
  echoed = 0;
  admitted = 0;
  suggested = 0;
  stage: "estimating" | "timing" | "collecting" = "estimating";

  constructor(replicas: number) {
    this.estimates = [new Voters(replicas), new Voters(replicas)];
    this.auxSenders = new Voters(replicas);
  }
}

export class BinaryConsensus {
  decision: Bit | undefined;
  private decidedIn = Infinity;
  /** 0 until this replica has an input. */
  private round = 0;
  private readonly rounds: Round[] = [];

  constructor(private readonly host: BinaryHost) {}

  /** Only the first input counts. */
  input(value: Bit): void {
    if (this.round === 0) this.enter(1, value);
  }

  receive(from: number, number: number, step: BinaryStep, values: number): void {
    const { faults, quorum } = this.host.peer;
    const round = this.roundAt(number);
    if (step === BinaryStep.BINARY_STEP_SUGGEST) {
      round.suggested = values;
    } else if (step === BinaryStep.BINARY_STEP_AUX) {
      if (!round.auxSenders.add(from)) return;
      (round.aux[values] as number)++;
      if (round.auxSenders.size >= quorum) this.advance();
    } else {
      const senders = round.estimates[(values >> 1) as Bit];
      if (!senders.add(from)) return;
      if (senders.size === faults + 1) this.echo(number, values);
      if (senders.size !== 2 * faults + 1) return;
      round.admitted |= values;
      this.advance();
    }
  }

  private roundAt(number: number): Round {
    return (this.rounds[number] ??= new Round(this.host.peer.replicas));
  }

  private enter(number: number, estimate: Bit): void {
    this.round = number;
    this.echo(number, 1 << estimate);
    this.advance();
  }

  private echo(number: number, values: number): void {
    const round = this.roundAt(number);
    if (round.echoed & values) return;
    round.echoed |= values;
    this.host.cast(number, BinaryStep.BINARY_STEP_ESTIMATE, values);
  }

  private advance(): void {
    const { round: number, host } = this;
    const round = this.rounds[number];
    if (!round?.admitted) return;
    if (round.stage === "collecting") return this.conclude(number, round);
    if (round.stage === "timing") return;
    round.stage = "timing";
    const sendAux = (): void => {
      round.stage = "collecting";
      host.cast(
        number,
        BinaryStep.BINARY_STEP_AUX,
        round.suggested & round.admitted || round.admitted,
      );
    };
    // The timer starts at zero, which leaves nothing for the first round's coordinator to do.
    if (number === 1) return sendAux();
    if (number % host.peer.replicas === host.peer.id) {
      host.cast(
        number,
        BinaryStep.BINARY_STEP_SUGGEST,
        round.admitted === BOTH ? 1 : round.admitted,
      );
    }
    host.peer.machine.after((number - 1) * TUNING.lingerMs, sendAux);
  }

  private conclude(number: number, { aux, admitted, auxSenders }: Round): void {
    const { quorum } = this.host.peer;
    const parity = (number % 2) as Bit;
    const unanimous = ([0, 1] as const).find(
      (value) => admitted & (1 << value) && (aux[1 << value] as number) >= quorum,
    );
    if (unanimous === undefined && (admitted !== BOTH || auxSenders.size < quorum)) return;
    if (unanimous === parity && this.decision === undefined) {
      this.decision = parity;
      this.decidedIn = number;
      this.host.decided(parity);
    }
    // Others need two more rounds only if both values were admitted. Otherwise they decide here too.
    if (number === this.decidedIn ? admitted !== BOTH : number >= this.decidedIn + 2) return;
    this.enter(number + 1, unanimous ?? parity);
  }
}
