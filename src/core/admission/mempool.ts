import type { Signed } from "../../formats/generated/client.js";
import { BATCH_REQUESTS_MAX } from "../../formats/limits.js";
import type { RequestQueue } from "../ordering/ordering.js";
import type { Clock } from "../ports.js";
import type { ParsedRequest } from "../rules/requests.js";

/** Where a request came from: a client's connection, or a peer that forwarded it. */
export interface Origin {
  readonly kind: "client" | "peer";
  readonly id: number;
}

interface Queued {
  readonly parsed: ParsedRequest;
  readonly queuedMs: number;
  /** A request that a peer forwards may wait in its client's line too. */
  readonly lines: Map<string, Origin>;
}

/** The signature, and the tags and lengths that a Batch adds. */
const FRAMING_BYTES = 80;

export function wireBytes({ signed }: ParsedRequest): number {
  return signed.body.length + FRAMING_BYTES;
}

/**
 * Admitted requests that wait for a batch. Each origin has its own line, and lines are served in
 * rotation. Forwarded requests get every other turn, because a peer is timing each of them.
 */
export class Mempool implements RequestQueue {
  bytes = 0;
  commands = 0;
  private readonly queued = new Map<string, Queued>();
  private readonly lines = {
    client: new Map<number, Set<Queued>>(),
    peer: new Map<number, Set<Queued>>(),
  };
  private peersNext = true;

  constructor(private readonly clock: Clock) {}

  has(id: string): boolean {
    return this.queued.has(id);
  }

  add(parsed: ParsedRequest, origin: Origin): void {
    let item = this.queued.get(parsed.id);
    if (!item) {
      item = { parsed, queuedMs: this.clock.nowMs(), lines: new Map() };
      this.queued.set(parsed.id, item);
      this.bytes += wireBytes(parsed);
      this.commands += parsed.request.commands.length;
    }
    if (item.lines.has(origin.kind)) return;
    item.lines.set(origin.kind, origin);
    const lines = this.lines[origin.kind];
    lines.set(origin.id, (lines.get(origin.id) ?? new Set()).add(item));
  }

  delete(id: string): void {
    const item = this.queued.get(id);
    if (!item) return;
    this.queued.delete(id);
    this.bytes -= wireBytes(item.parsed);
    this.commands -= item.parsed.request.commands.length;
    for (const { kind, id: origin } of item.lines.values()) {
      const line = this.lines[kind].get(origin);
      line?.delete(item);
      if (line?.size === 0) this.lines[kind].delete(origin);
    }
  }

  take(bytesMax: number, commandsMax: number): { requests: Signed[]; queuedMs: number } {
    const requests: Signed[] = [];
    let [bytes, commands, queuedMs] = [0, 0, Infinity];
    while (requests.length < BATCH_REQUESTS_MAX) {
      const { client, peer } = this.lines;
      const lines = client.size === 0 || (this.peersNext && peer.size > 0) ? peer : client;
      const [turn] = lines;
      const [item] = turn?.[1] ?? [];
      if (!turn || !item) break;
      bytes += wireBytes(item.parsed);
      commands += item.parsed.request.commands.length;
      if (requests.length > 0 && (bytes > bytesMax || commands > commandsMax)) break;
      requests.push(item.parsed.signed);
      queuedMs = Math.min(queuedMs, item.queuedMs);
      lines.delete(turn[0]);
      lines.set(...turn);
      this.delete(item.parsed.id);
      this.peersNext = lines === client;
    }
    return { requests, queuedMs };
  }
}
