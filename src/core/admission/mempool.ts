import type { Signed } from "../../formats/generated/client.js";
import { BATCH_REQUESTS_MAX } from "../../formats/limits.js";
import type { RequestQueue, Taken } from "../ordering/ordering.js";
import type { Clock } from "../ports.js";
import type { ParsedRequest } from "../rules/requests.js";
import { Turns } from "./turns.js";

/** Where a request came from: a client's connection, or a peer that forwarded it. */
export interface Origin {
  readonly kind: "client" | "peer";
  readonly id: number;
}

interface Queued {
  readonly parsed: ParsedRequest;
  readonly queuedMs: number;
  /** That of the client which first brought it, if one did. */
  readonly connection: number | undefined;
}

/** The signature, and the tags and lengths that a Batch adds. */
const FRAMING_BYTES = 80;

export function wireBytes({ signed }: ParsedRequest): number {
  return signed.body.length + FRAMING_BYTES;
}

/**
 * Admitted requests that wait for a batch. Keys take turns, and so do each key's connections.
 * Forwarded requests get every other turn, by peer and then by key, because a peer is timing them.
 */
export class Mempool implements RequestQueue {
  bytes = 0;
  commands = 0;
  /** The part of `bytes` that peers have forwarded. */
  forwardedBytes = 0;
  private readonly queued = new Map<string, Queued>();
  private readonly clients = new Turns<Queued>();
  /** A request that a peer forwards may wait among the clients' too. */
  private readonly peers = new Turns<Queued>();
  private readonly countByConnection = new Map<number, number>();
  private peersNext = true;

  constructor(private readonly clock: Clock) {}

  has(id: string): boolean {
    return this.queued.has(id);
  }

  hasFrom(connection: number): boolean {
    return this.countByConnection.has(connection);
  }

  add(parsed: ParsedRequest, origin: Origin): void {
    let item = this.queued.get(parsed.id);
    if (!item) {
      const connection = origin.kind === "client" ? origin.id : undefined;
      item = { parsed, queuedMs: this.clock.nowMs(), connection };
      this.count(item, 1);
      this.queued.set(parsed.id, item);
      this.bytes += wireBytes(parsed);
      this.commands += parsed.request.commands.length;
    }
    const { key } = parsed;
    if (origin.kind === "client") return this.clients.add(item, key, origin.id);
    if (!this.peers.has(item)) this.forwardedBytes += wireBytes(parsed);
    this.peers.add(item, origin.id, key);
  }

  delete(id: string): void {
    const item = this.queued.get(id);
    if (!item) return;
    this.queued.delete(id);
    this.count(item, -1);
    this.bytes -= wireBytes(item.parsed);
    this.commands -= item.parsed.request.commands.length;
    if (this.peers.has(item)) this.forwardedBytes -= wireBytes(item.parsed);
    this.clients.delete(item);
    this.peers.delete(item);
  }

  take(bytesMax: number, commandsMax: number): Taken {
    const { clients, peers } = this;
    const requests: Signed[] = [];
    const connections = new Set<number>();
    let [bytes, commands, queuedMs] = [0, 0, Infinity];
    while (requests.length < BATCH_REQUESTS_MAX) {
      const turns = !clients.next || (this.peersNext && peers.next) ? peers : clients;
      const item = turns.next;
      if (!item) break;
      bytes += wireBytes(item.parsed);
      commands += item.parsed.request.commands.length;
      if (requests.length > 0 && (bytes > bytesMax || commands > commandsMax)) break;
      requests.push(item.parsed.signed);
      queuedMs = Math.min(queuedMs, item.queuedMs);
      if (item.connection !== undefined) connections.add(item.connection);
      turns.serve(item);
      this.delete(item.parsed.id);
      this.peersNext = turns === clients;
    }
    return { requests, queuedMs, connections };
  }

  private count({ connection }: Queued, change: number): void {
    if (connection === undefined) return;
    const count = (this.countByConnection.get(connection) ?? 0) + change;
    if (count > 0) this.countByConnection.set(connection, count);
    else this.countByConnection.delete(connection);
  }
}
