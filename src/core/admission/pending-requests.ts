import { equalBytes, toKey } from "../../formats/bytes.js";
import type { ParsedRequest } from "../rules/requests.js";
import { sessionRow } from "../rules/rows.js";
import type { Arrival, QueueSpace } from "./queue-space.js";

/** A properly signed request that this replica holds until it has been executed. */
export interface PendingRequest {
  /** What its space is charged to. */
  arrival: Arrival;
  readonly key: string;
  readonly session: string;
  /** The client to answer, if one has asked here. */
  connection: number | undefined;
  urgent: boolean;
  /** Its client has sent it, at least once, without offering to take an unchecked proof. */
  wantsChecked: boolean;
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
      key: toKey(request.key),
      session: sessionRow(request),
      connection: undefined,
      urgent: false,
      wantsChecked: false,
      admittedInView: undefined,
      touchedAtTick: 0,
    };
    this.requests.set(id, pending);
    return pending;
  }

  /** Charges the request to another arrival of it, which has taken space. */
  recharge(request: PendingRequest, arrival: Arrival): void {
    this.space.release(request.arrival);
    request.arrival = arrival;
  }

  delete({ arrival }: PendingRequest, served: boolean): void {
    this.requests.delete(arrival.parsed.id);
    this.space.release(arrival, served);
  }

  onClosed(connection: number): void {
    for (const request of this.requests.values()) {
      if (request.connection === connection) request.connection = undefined;
    }
  }
}
