import { equalBytes } from "../../formats/bytes.js";
import type { Signed } from "../../formats/generated/client.js";
import type { ParsedRequest } from "../rules/requests.js";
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

/** A small number that seldom fits two signatures. When it does, one of them is checked again. */
function tagOf({ signature: s }: Signed): number {
  return (s[0] ?? 0) | ((s[1] ?? 0) << 8) | ((s[2] ?? 0) << 16) | (((s[3] ?? 0) & 0x3f) << 24);
}

/** The pending requests, oldest first. The router keeps them; execution and replies only look. */
export class PendingRequests {
  private readonly requests = new Map<string, PendingRequest>();
  private readonly byTag = new Map<number, ParsedRequest>();

  constructor(private readonly space: QueueSpace) {}

  get(id: string): PendingRequest | undefined {
    return this.requests.get(id);
  }

  values(): Iterable<PendingRequest> {
    return this.requests.values();
  }

  /** The request with this very body and signature, which has been checked here. */
  findChecked(signed: Signed): ParsedRequest | undefined {
    const found = this.byTag.get(tagOf(signed));
    if (!found || !equalBytes(found.signed.signature, signed.signature)) return undefined;
    return Buffer.compare(found.signed.body, signed.body) === 0 ? found : undefined;
  }

  /** Takes over the arrival's space. That of a second copy is given back. */
  add(arrival: Arrival): PendingRequest {
    const { id, key, session, signed } = arrival.parsed;
    const held = this.requests.get(id);
    if (held) {
      this.space.release(arrival);
      return held;
    }
    const pending = {
      arrival,
      key,
      session,
      connection: undefined,
      urgent: false,
      wantsChecked: false,
      admittedInView: undefined,
      touchedAtTick: 0,
    };
    this.requests.set(id, pending);
    this.byTag.set(tagOf(signed), arrival.parsed);
    return pending;
  }

  /** Charges the request to another arrival of it, which has taken space. */
  recharge(request: PendingRequest, arrival: Arrival): void {
    this.space.release(request.arrival);
    request.arrival = arrival;
  }

  delete({ arrival }: PendingRequest, served: boolean): void {
    this.requests.delete(arrival.parsed.id);
    this.byTag.delete(tagOf(arrival.parsed.signed));
    this.space.release(arrival, served);
  }

  onClosed(connection: number): void {
    for (const request of this.requests.values()) {
      if (request.connection === connection) request.connection = undefined;
    }
  }
}
