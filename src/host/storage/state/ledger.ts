/** The log's own rows in the index: where each stream stands, its segments' hashes, and its tail. */
import type { Row } from "../../../core/rules/rows.js";
import {
  EMPTY_STREAM,
  type PerStream,
  perStream,
  type StreamHead,
} from "../../../core/rules/stream.js";
import { defined } from "../../../formats/assert.js";
import { copyBytes, toKey } from "../../../formats/bytes.js";
import { decode, encode } from "../../../formats/codec.js";
import { StreamRow } from "../../../formats/generated/storage.js";
import { packFields } from "../../../formats/signed-bytes.js";
import { LOG_PART } from "./row-index.js";

const [HEAD, SEGMENT, TAIL] = ["h", "s", "t"];

function prefixOf(stream: number, kind: string): string {
  return String.fromCharCode(LOG_PART, stream) + kind;
}

/** One stream's rows. A tail is stored in pieces, so that each write adds only what is new of it. */
export class StreamLedger {
  /** By number. A segment that has been cleaned stays until the stored index no longer needs it. */
  readonly hashes = new Map<number, Uint8Array>();
  /** As the rows given so far have it. */
  stored = EMPTY_STREAM;
  private pieces: string[] = [];

  constructor(private readonly stream: number) {}

  /** `rows` are all of the log's own, in order. */
  static read(rows: readonly Row[]): PerStream<StreamLedger> {
    return perStream((stream) => {
      const ledger = new StreamLedger(stream);
      const of = (kind: string): Row[] =>
        rows.filter(([key]) => key.startsWith(prefixOf(stream, kind)));
      const [[, head] = []] = of(HEAD);
      if (!head) return ledger;
      const { first, sizes } = defined(decode(StreamRow, head), "a readable row of the log");
      of(SEGMENT).forEach(([, hash], i) => ledger.hashes.set(first + i, copyBytes(hash)));
      ledger.pieces = of(TAIL).map(([key]) => key);
      ledger.stored = {
        first,
        open: first + ledger.hashes.size,
        tail: Buffer.concat(of(TAIL).map(([, piece]) => piece)),
        sizes: defined(sizes, "a stream's sizes"),
      };
      return ledger;
    });
  }

  sealed({ first, open }: StreamHead): Uint8Array[] {
    return Array.from({ length: open - first }, (_, i) => this.hashOf(first + i));
  }

  hashOf(segment: number): Uint8Array {
    return defined(this.hashes.get(segment), "the hash of a sealed segment");
  }

  /** Adds the rows that take the index to this head. */
  write(head: StreamHead, rows: Map<string, Uint8Array | undefined>): void {
    const { stored } = this;
    const { first, open, tail, sizes } = head;
    for (let gone = stored.first; gone < Math.min(first, stored.open); gone++) {
      rows.set(this.key(SEGMENT, gone), undefined);
    }
    for (let added = Math.max(first, stored.open); added < open; added++) {
      rows.set(this.key(SEGMENT, added), this.hashOf(added));
    }
    if (open > stored.open) for (const key of this.pieces.splice(0)) rows.set(key, undefined);
    const offset = open > stored.open ? 0 : stored.tail.length;
    if (tail.length > offset) {
      const key = this.key(TAIL, open, offset);
      this.pieces.push(key);
      rows.set(key, tail.subarray(offset));
    }
    rows.set(this.key(HEAD), encode(StreamRow, { first, sizes }));
    this.stored = head;
  }

  /** The stored index has no row in a segment below this one. */
  forgetBelow(first: number): void {
    for (const segment of this.hashes.keys()) {
      if (segment >= first) return;
      this.hashes.delete(segment);
    }
  }

  private key(kind: string, ...numbers: number[]): string {
    return prefixOf(this.stream, kind) + toKey(packFields("", numbers));
  }
}
