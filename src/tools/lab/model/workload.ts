import type { Application } from "../../../core/application.js";
import { HASH_BYTES } from "../../../formats/bytes.js";
import { encode } from "../../../formats/codec.js";
import { Reply, Request } from "../../../formats/generated/client.js";
import { Batch } from "../../../formats/generated/entry.js";
import { KvCommand, KvResult } from "../../../formats/generated/kv.js";
import { NONCE_BYTES } from "../../../formats/limits.js";
import { SIGNATURE_BYTES } from "../../sim/stand-in-crypto.js";
import { type Calibration, costMs } from "./costs.js";
import type { Machine, Task } from "./machine.js";

export const KEY_BYTES = 20;

function putCommand(key: Uint8Array, value: Uint8Array): Uint8Array {
  return encode(KvCommand, { body: { $case: "put", value: { key, value } } });
}

const STAND_IN = Buffer.from("\xffone whole batch", "latin1");
/** A put's result, once the store has run some millions of commands. */
const RESULT = encode(KvResult, { revision: 2 ** 22, value: new Uint8Array(0) });

/** The pool checks a large batch in parts of this many requests. */
const REQUESTS_PER_PART = 64;
/** A hash in a Merkle path, with its tag and length. */
const SIBLING_BYTES = HASH_BYTES + 2;

/** What a signed request with these commands takes up in a batch. */
function requestBytes(commands: Uint8Array[]): number {
  const [key, nonce] = [new Uint8Array(32), new Uint8Array(NONCE_BYTES)];
  const numbers = { openedAt: 0, coordinator: 1, first: 1, acknowledged: 1, target: 0 } as const;
  const body = encode(Request, { key, nonce, ...numbers, commands });
  return encode(Batch, { requests: [{ body, signature: new Uint8Array(SIGNATURE_BYTES) }] }).length;
}

/**
 * What clients send, and what it costs to carry and to run. One small command stands for `puts` puts,
 * which come in this many `requests`. Running every put at every replica would take as many processors
 * as the cluster has.
 */
export class Workload {
  /** What real results would add to an encoded reply. */
  readonly replyExtraBytes: number;
  private readonly requestExtraBytes: number;
  private readonly parts: number;

  constructor(
    private readonly puts: number,
    readonly requests: number,
    private readonly payloadBytes: number,
    private readonly costs: Calibration,
  ) {
    const put = putCommand(new Uint8Array(KEY_BYTES), new Uint8Array(payloadBytes));
    const commands = new Array<Uint8Array>(puts / requests).fill(put);
    const reply = { ...Reply.decode(new Uint8Array(0)), results: [RESULT] };
    this.requestExtraBytes = requests * requestBytes(commands) - requestBytes([STAND_IN]);
    this.replyExtraBytes =
      (commands.length - 1) * encode(Reply, reply).length +
      Math.ceil(Math.log2(requests)) * SIBLING_BYTES;
    this.parts = Math.ceil(requests / REQUESTS_PER_PART);
  }

  commands(): Uint8Array[] {
    return [STAND_IN];
  }

  appOn(machine: Machine): Application {
    const putsMs = this.puts * costMs(this.costs.put, this.payloadBytes);
    const execute = (): Uint8Array => {
      machine.charge(putsMs);
      return RESULT;
    };
    return { name: "lab", version: 1, execute };
  }

  /** Charges the coordinator for a request that has arrived, and calls back once it is checked. */
  admit(machine: Machine, done: Task): void {
    const { costs, requests } = this;
    machine.charge(requests * costs.coordinatorMs);
    machine.after(machine.onPool(requests * costs.verifyMs, this.parts) - machine.clockMs, done);
  }

  /** Charges a replica for a request that it has run. Its coordinator has checked it already. */
  ran(machine: Machine, checked: boolean): void {
    const { costs, requests } = this;
    machine.charge(requests * costs.requestMs);
    const putsMs = this.puts * costMs(costs.putPool, this.payloadBytes);
    const requestMs = costs.requestPoolMs + (checked ? 0 : costs.verifyMs);
    machine.seal(putsMs + requests * requestMs, this.parts);
  }

  /** The size that an encoded message would have with real commands in it. */
  trueBytes(encoded: Uint8Array): number {
    const text = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length);
    let bytes = encoded.length;
    for (let at = text.indexOf(STAND_IN); at >= 0; at = text.indexOf(STAND_IN, at + 1)) {
      bytes += this.requestExtraBytes;
    }
    return bytes;
  }
}
