/** One client session's numbered requests, from signing until they are answered. */
import { ListedRequest } from "../formats/block-proof.js";
import type { ProofKind } from "../formats/proof-kind.js";
import { toKey } from "../formats/bytes.js";
import { encode } from "../formats/codec.js";
import { Assign, Request, type Signed, Target } from "../formats/generated/client.js";
import type { Domain, Hash } from "../formats/signed-bytes.js";
import { clientBytes, type LeafRequest } from "../formats/statements.js";
import type { Call } from "./calls.js";
import type { Holdup } from "./holdups.js";

export interface RequestSigner {
  readonly hash: Hash;
  /** Signs with the client's key. */
  sign(message: Uint8Array): Uint8Array;
}

/** An unanswered request. Its commands keep their numbers, however often it is signed or sent. */
export interface Flight {
  readonly header: LeafRequest;
  readonly calls: readonly Call[];
  readonly commands: readonly Uint8Array[];
  /** Undefined when it is to be signed, or signed afresh, before it is next sent. */
  signed: Signed | undefined;
  /** The hashes of its last few signed forms, the newest last. */
  readonly hashes: string[];
  /** "due" is to be sent. "retry" was told so, and waits for the request before it. */
  state: "due" | "sent" | "retry";
  /** Grows with each sending of any request. */
  sentAs: number;
  /** When the present replica should have had it. */
  sentAtMs: number | undefined;
  /** The height of the last "retry", so that a replayed one changes nothing. */
  retryHeight: number;
  holdup: Holdup | undefined;
  /** The height of a bad unchecked proof of it. From then on it asks for checked ones. */
  doubted: number | undefined;
  /** The least that any of its signed forms acknowledges. */
  acknowledged: number;
}

const FORMS_MAX = 4;

export class Requests {
  /** In the order of their numbers. */
  readonly flights: Flight[] = [];
  /** The latest move, if the session has left its first coordinator. */
  assign: Signed | undefined;
  private readonly byHash = new Map<string, Flight>();
  /** The results that replicas may still hold for us: where their numbers end, and their size. */
  private stored: { readonly end: number; readonly bytes: number }[] = [];
  private next = 0;
  private assignNumber = 0;

  constructor(
    private readonly signer: RequestSigner,
    private readonly domain: Domain,
    private readonly name: Pick<Request, "key" | "nonce" | "openedAt">,
    /** Where the session is, or is being moved to. */
    public coordinator: number,
    private readonly proof: ProofKind = "threshold",
  ) {}

  /** Numbers the calls. Without any, the request opens the session or finds out if it is open. */
  add(calls: readonly Call[]): Flight {
    const flight = this.flightOf(this.next, calls);
    this.next += calls.length;
    this.flights.push(flight);
    return flight;
  }

  find(hash: Uint8Array): Flight | undefined {
    return this.byHash.get(toKey(hash));
  }

  isNewestForm(flight: Flight, hash: Uint8Array): boolean {
    return flight.hashes.at(-1) === toKey(hash);
  }

  /** The size of the results that no answered request has acknowledged. */
  get storedBytes(): number {
    return this.stored.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  /** The first commands ran, with these results. Any others become a request of their own. */
  settle(flight: Flight, results: readonly Uint8Array[]): void {
    const count = results.length;
    const bytes = results.reduce((sum, { length }) => sum + length, 0);
    this.stored = this.stored.filter(({ end }) => end > flight.acknowledged);
    if (count > 0) this.stored.push({ end: flight.header.first + count, bytes });
    for (const hash of flight.hashes) this.byHash.delete(hash);
    const rest = flight.calls.slice(count);
    const remainder = rest.length > 0 ? [this.flightOf(flight.header.first + count, rest)] : [];
    this.flights.splice(this.flights.indexOf(flight), 1, ...remainder);
  }

  signed(flight: Flight): Signed {
    if (flight.signed) return flight.signed;
    const acknowledged = (this.flights[0] ?? flight).header.first;
    flight.acknowledged = Math.min(flight.acknowledged, acknowledged);
    const body = encode(this.proof === "listed" ? ListedRequest : Request, {
      coordinator: this.coordinator,
      acknowledged,
      commands: flight.commands as Uint8Array[],
      ...flight.header,
    });
    const digest = this.signer.hash(body);
    const hash = toKey(digest);
    const known = flight.hashes.indexOf(hash);
    if (known >= 0) flight.hashes.splice(known, 1);
    if (flight.hashes.push(hash) > FORMS_MAX) this.byHash.delete(flight.hashes.shift() as string);
    this.byHash.set(hash, flight);
    const signature = this.signer.sign(clientBytes(this.domain, "request", digest));
    return (flight.signed = { body, signature });
  }

  /** The session's last request. It gives up every result, those of unanswered requests too. */
  farewell(): Signed {
    this.flights.length = 0;
    return this.signed(this.add([]));
  }

  moveTo(coordinator: number): void {
    this.coordinator = coordinator;
    const body = encode(Assign, { ...this.name, number: ++this.assignNumber, coordinator });
    const signature = this.signer.sign(clientBytes(this.domain, "assign", this.signer.hash(body)));
    this.assign = { body, signature };
  }

  private flightOf(first: number, calls: readonly Call[]): Flight {
    const { key, nonce, openedAt } = this.name;
    const target = calls[0]?.target ?? Target.TARGET_APPLICATION;
    return {
      header: { key, nonce, openedAt, first, target },
      calls,
      commands: calls.map((call) => call.command),
      signed: undefined,
      hashes: [],
      state: "due",
      sentAs: 0,
      sentAtMs: undefined,
      retryHeight: -1,
      holdup: undefined,
      doubted: undefined,
      acknowledged: first,
    };
  }
}
