import type { CostAccounts } from "./cost-accounts.js";
import type { PendingRequest } from "./pending-requests.js";

interface Line {
  /** Queued, in a batch or forwarded. */
  readonly passed: Set<PendingRequest>;
  waiting: Set<PendingRequest>;
}

/** Keeps each key's requests within its window. The rest wait here, oldest first. */
export class Throttle {
  private readonly lines = new Map<string, Line>();

  constructor(private readonly accounts: CostAccounts) {}

  /** If not, the request waits until `due` gives it. */
  passes(request: PendingRequest): boolean {
    const { key, arrival } = request;
    if (arrival.parsed.request.commands.length === 0) return true;
    const line = this.lines.get(key) ?? { passed: new Set(), waiting: new Set() };
    this.lines.set(key, line);
    if (line.passed.has(request)) return true;
    line.waiting.add(request);
    if (this.nextOf(key, line) !== request) return false;
    line.waiting.delete(request);
    line.passed.add(request);
    return true;
  }

  /** Whether the request waits because of what its key has cost. */
  holdsForCost(request: PendingRequest): boolean {
    const { key } = request;
    return this.lines.get(key)?.waiting.has(request) === true && this.accounts.isDear(key);
  }

  forget(request: PendingRequest): void {
    const line = this.lines.get(request.key);
    if (!line) return;
    line.passed.delete(request);
    line.waiting.delete(request);
    if (line.passed.size + line.waiting.size === 0) this.lines.delete(request.key);
  }

  /** The requests that may go on. Each must pass or be forgotten before the next is asked for. */
  *due(): Iterable<PendingRequest> {
    for (const [key, line] of this.lines) {
      for (let next; (next = this.nextOf(key, line));) yield next;
    }
  }

  /** Makes those wait again that no longer fit their key's window, where `withdraw` still can. */
  recall(withdraw: (request: PendingRequest) => boolean): void {
    for (const [key, line] of this.lines) {
      const window = this.accounts.window(key);
      if (line.passed.size <= window) continue;
      const recalled = [...line.passed].slice(window).filter(withdraw);
      for (const request of recalled) line.passed.delete(request);
      if (recalled.length > 0) line.waiting = new Set([...recalled, ...line.waiting]);
    }
  }

  private nextOf(key: string, { passed, waiting }: Line): PendingRequest | undefined {
    if (waiting.size === 0 || passed.size >= this.accounts.window(key)) return undefined;
    return waiting.values().next().value;
  }
}
