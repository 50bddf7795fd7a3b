import { equalBytes } from "../../formats/bytes.js";
import type { ParsedRequest } from "../rules/requests.js";
import { sessionRow } from "../rules/rows.js";
import type { Arrival, QueueSpace } from "./queue-space.js";

/** A properly signed request that this replica holds until it has been executed. */
export interface PendingRequest {
  readonly arrival: Arrival;
  readonly session: string;
  /** The client to answer, if one has asked here. */
  connection: number | undefined;
  urgent: boolean;
  /** The view of this replica's instance in which it went into the mempool. */
  admittedInView: number | undefined;
  touchedAtTick: number;
}

/** The pending requests, oldest first. The router keeps them; execution and replies only look. */
export class PendingRequests {
  private readonly requests = new Map<string, PendingRequest>();

  constructor(private readonly space: QueueSpace) {}

  get(id: string): PendingRequest | undefined {
    return this.requests.get(id);
  }

  values(): Iterable<PendingRequest> {
    return this.requests.values();
  }

  /** Whether this very signature on the request has been checked here. */
  hasChecked({ id, signed }: ParsedRequest): boolean {
    return equalBytes(this.requests.get(id)?.arrival.parsed.signed.signature, signed.signature);
  }

  /** Takes over the arrival's space. That of a second copy is given back. */
  add(arrival: Arrival): PendingRequest {
    const { id, request } = arrival.parsed;
    const held = this.requests.get(id);
    if (held) this.space.release(arrival);
    const pending = held ?? {
      arrival,
      session: sessionRow(request),
      connection: undefined,
      urgent: false,
      admittedInView: undefined,
      touchedAtTick: 0,
    };
    this.requests.set(id, pending);
    return pending;
  }

  delete({ arrival }: PendingRequest): void {
    this.requests.delete(arrival.parsed.id);
    this.space.release(arrival);
  }

  onClosed(connection: number): void {
    for (const request of this.requests.values()) {
      if (request.connection === connection) request.connection = undefined;
    }
  }
}
