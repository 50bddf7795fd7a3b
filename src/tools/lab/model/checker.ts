import type { Request } from "../../../formats/generated/client.js";
import { ExecutionOrder } from "../../sim/checkers/agreement.js";
import { hex, Violation } from "../../sim/checkers/violation.js";

/** Holds every protocol to one order of requests, each run once, in the same blocks. */
export class AgreementChecker {
  private readonly order = new ExecutionOrder();
  private readonly requests: Request[] = [];
  private readonly names = new Set<string>();
  private readonly cursors: number[] = [];

  ran(replica: number, request: Request): void {
    const index = this.cursors[replica] ?? 0;
    this.cursors[replica] = index + 1;
    const agreed = this.requests[index];
    if (agreed) {
      if (agreed.first === request.first && Buffer.compare(agreed.nonce, request.nonce) === 0)
        return;
      throw new Violation(
        "execution-order",
        `replica ${replica} ran ${nameOf(request)} where another ran ${nameOf(agreed)}`,
      );
    }
    const name = nameOf(request);
    if (this.names.has(name)) throw new Violation("exactly-once", `${name} ran twice`);
    this.names.add(name);
    this.requests.push(request);
  }

  block(replica: number, height: number, digest: Uint8Array, resultsRoot: Uint8Array): void {
    this.order.block(replica, height, digest, resultsRoot);
  }

  answered(request: Request): void {
    if (this.names.has(nameOf(request))) return;
    throw new Violation("exactly-once", `${nameOf(request)} was answered, and never ran`);
  }
}

function nameOf({ nonce, first }: Request): string {
  return `request ${first} of session ${hex(nonce)}`;
}
