/** Checks, from what correct replicas report as it happens, that they tell one story. */
import type { Request } from "../../../formats/generated/client.js";
import { type CheckerName, hex, Violation } from "./violation.js";

/** Remembers the first thing said about each subject, and objects to anything else. */
class Ledger {
  private readonly first = new Map<number, { replica: number; parts: Uint8Array[] }>();

  constructor(
    private readonly checker: CheckerName,
    private readonly subject: string,
  ) {}

  note(replica: number, index: number, ...parts: Uint8Array[]): void {
    const first = this.first.get(index);
    if (!first) return void this.first.set(index, { replica, parts });
    if (parts.every((part, i) => same(part, first.parts[i] as Uint8Array))) return;
    const show = (said: Uint8Array[]): string => said.map((p) => hex(p).slice(0, 16)).join("/");
    throw new Violation(
      this.checker,
      `${this.subject} ${index} is ${show(first.parts)} at replica ${first.replica} ` +
        `and ${show(parts)} at replica ${replica}`,
    );
  }
}

function same(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, i) => byte === b[i]);
}

/** No slot of any instance commits two payloads. */
export class SlotAgreement {
  private readonly instances: Ledger[] = [];

  committed(replica: number, instance: number, position: number, digest: Uint8Array): void {
    this.instances[instance] ??= new Ledger(
      "slot-agreement",
      `conflicting commits: instance ${instance}, slot`,
    );
    this.instances[instance].note(replica, position, digest);
  }
}

/** Every replica hands its application the same commands in the same order, with the same effect. */
export class ExecutionOrder {
  private readonly commands = new Ledger("execution-order", "command");
  /** By the application's version. Another may run a block that was lost before anyone signed it. */
  private readonly blocks: Ledger[] = [];

  command(replica: number, sequence: number, command: Uint8Array): void {
    this.commands.note(replica, sequence, command);
  }

  block(
    replica: number,
    height: number,
    digest: Uint8Array,
    resultsRoot: Uint8Array,
    version = 0,
  ): void {
    (this.blocks[version] ??= new Ledger("execution-order", "block")).note(
      replica,
      height,
      digest,
      resultsRoot,
    );
  }
}

/** Each numbered command of a client session runs in one place, after the one before it. */
export class ExactlyOnce {
  private readonly places = new Map<string, string>();
  private readonly cursors = new Map<number, { height: number; index: number }>();

  /** A replica will run a block again, after a restart or a read that had to wait. */
  rewound(replica: number): void {
    this.cursors.delete(replica);
  }

  ran(replica: number, height: number, request: Omit<Request, "commands">, count: number): void {
    const session = `${hex(request.key).slice(0, 8)}/${hex(request.nonce)}/${request.openedAt}`;
    let cursor = this.cursors.get(replica);
    if (cursor?.height !== height) this.cursors.set(replica, (cursor = { height, index: 0 }));
    for (let number = request.first; number < request.first + count; number++) {
      const name = `command ${number} of session ${session}`;
      const place = `command ${cursor.index++} of block ${height}`;
      const earlier = this.places.get(name);
      if (earlier === place) continue;
      if (earlier) {
        throw new Violation("exactly-once", `${name} ran as ${earlier} and as ${place}`);
      }
      if (number > 0 && !this.places.has(`command ${number - 1} of session ${session}`)) {
        throw new Violation("exactly-once", `${name} ran before its predecessor`);
      }
      this.places.set(name, place);
    }
  }
}
