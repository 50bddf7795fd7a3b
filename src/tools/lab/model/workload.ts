import type { Application } from "../../../core/application.js";
import { encode } from "../../../formats/codec.js";
import { Reply, Request } from "../../../formats/generated/client.js";
import { KvCommand, KvResult } from "../../../formats/generated/kv.js";
import { type Calibration, costMs } from "./costs.js";
import type { Machine, Task } from "./machine.js";

export const KEY_BYTES = 20;

/** What clients send, and what it costs to carry and to run. */
export interface Workload {
  /** The commands of the next request. */
  commands(): Uint8Array[];
  appOn(machine: Machine): Application;
  /** Charges the coordinator for a request that has arrived, and calls back once it is checked. */
  admit?(machine: Machine, done: Task): void;
  /** Charges a replica for a request that it has run. Its coordinator has checked it already. */
  ran?(machine: Machine, checked: boolean): void;
  /** The size that an encoded message would have with real commands in it. */
  trueBytes(encoded: Uint8Array): number;
  /** What real results would add to an encoded reply. */
  readonly replyExtraBytes: number;
}

export function putCommand(key: Uint8Array, value: Uint8Array): Uint8Array {
  return encode(KvCommand, { body: { $case: "put", value: { key, value } } });
}

const STAND_IN = Buffer.from("\xffone whole batch", "latin1");
/** A put's result, once the store has run some millions of commands. */
const RESULT = encode(KvResult, { revision: 2 ** 22, value: new Uint8Array(0) });

/**
 * One small command stands for `batch` puts. Running every put at every replica would take as many
 * processors as the cluster has.
 */
export class StandInWorkload implements Workload {
  readonly replyExtraBytes: number;
  private readonly requestExtraBytes: number;

  constructor(
    private readonly batch: number,
    private readonly payloadBytes: number,
    private readonly costs: Calibration,
  ) {
    const put = putCommand(new Uint8Array(KEY_BYTES), new Uint8Array(payloadBytes));
    const empty = new Uint8Array(0);
    const [request, reply] = [Request.decode(empty), Reply.decode(empty)];
    const commandBytes = (command: Uint8Array): number =>
      encode(Request, { ...request, commands: [command] }).length;
    this.requestExtraBytes = batch * commandBytes(put) - commandBytes(STAND_IN);
    this.replyExtraBytes = (batch - 1) * encode(Reply, { ...reply, results: [RESULT] }).length;
  }

  commands(): Uint8Array[] {
    return [STAND_IN];
  }

  appOn(machine: Machine): Application {
    const putsMs = this.batch * costMs(this.costs.put, this.payloadBytes);
    const execute = (): Uint8Array => {
      machine.charge(putsMs);
      return RESULT;
    };
    return { name: "lab", version: 1, execute };
  }

  admit(machine: Machine, done: Task): void {
    machine.charge(this.costs.coordinatorMs);
    machine.after(machine.onPool(this.costs.verifyMs) - machine.clockMs, done);
  }

  ran(machine: Machine, checked: boolean): void {
    const { costs } = this;
    machine.charge(costs.requestMs);
    const putsMs = this.batch * costMs(costs.putPool, this.payloadBytes);
    machine.seal(putsMs + (checked ? 0 : costs.verifyMs), 1);
  }

  trueBytes(encoded: Uint8Array): number {
    const text = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length);
    let bytes = encoded.length;
    for (let at = text.indexOf(STAND_IN); at >= 0; at = text.indexOf(STAND_IN, at + 1)) {
      bytes += this.requestExtraBytes;
    }
    return bytes;
  }
}
