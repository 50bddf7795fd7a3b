/** Fills an empty index: from a snapshot's segments, or from the rows that seed a new cluster. */
import { type StreamContents, streamsOf } from "../../../core/rules/manifest.js";
import { Kind, plainRecords, RecordReader } from "../../../core/rules/records.js";
import type { Row } from "../../../core/rules/rows.js";
import {
  EMPTY_STREAM,
  type PerStream,
  perStream,
  type Places,
  Stream,
  type StreamHead,
  type StreamRules,
  STREAMS,
} from "../../../core/rules/stream.js";
import { defined } from "../../../formats/assert.js";
import { NO_BYTES } from "../../../formats/bytes.js";
import type { SnapshotManifest } from "../../../formats/generated/snapshot.js";
import type { Writes } from "./backend.js";
import { StreamLedger } from "./ledger.js";
import { placeOf } from "./places.js";
import { UNSUMMED } from "./row-index.js";
import type { Segments } from "./segments.js";

export abstract class Rebuild<Piece> implements Places {
  readonly ledgers = perStream((stream) => new StreamLedger(stream));
  private batch = new Map<string, Uint8Array | undefined>();

  /** Gives the index's rows for the next piece. */
  add(piece: Piece): Writes {
    this.take(piece);
    const { batch } = this;
    this.batch = new Map();
    return batch;
  }

  /** Gives the index's last rows. */
  finish(): Writes {
    const rows = new Map<string, Uint8Array | undefined>([UNSUMMED]);
    const heads = this.heads();
    for (const stream of STREAMS) this.ledgers[stream].write(heads[stream], rows);
    return rows;
  }

  /** What a row replaces does not matter here: a seed repeats no key, and a manifest has the sizes. */
  note(record: RecordReader, segment: number, offset: number): undefined {
    const { key } = record;
    this.batch.set(key, placeOf(key, record, segment, offset));
  }

  isLatest(): boolean {
    return true;
  }

  protected abstract take(piece: Piece): void;
  protected abstract heads(): PerStream<StreamHead>;
}

/** Takes a snapshot's chunks, in the manifest's order. */
export class SnapshotRebuild extends Rebuild<readonly Uint8Array[]> {
  private readonly streams: PerStream<StreamContents<Uint8Array | undefined>>;
  private readonly tails: Uint8Array[] = [];
  /** What each chunk that is yet to come is, the next one last. */
  private readonly left: { stream: 0 | 1; segment: number }[];

  constructor(manifest: SnapshotManifest) {
    super();
    const streams = (this.streams = streamsOf(manifest));
    this.left = STREAMS.flatMap((stream) => {
      const { sealed, tail } = streams[stream];
      sealed.forEach((hash, segment) => this.ledgers[stream].hashes.set(segment, hash));
      const length = sealed.length + (tail ? 1 : 0);
      return Array.from({ length }, (_, segment) => ({ stream, segment }));
    }).reverse();
  }

  protected take(chunks: readonly Uint8Array[]): void {
    for (const chunk of chunks) {
      const { stream, segment } = defined(this.left.pop(), "a chunk that the manifest lists");
      if (segment === this.streams[stream].sealed.length) this.tails[stream] = chunk;
      for (const record = new RecordReader(chunk); record.next();) {
        if (record.kind !== Kind.mark) this.note(record, segment, record.keyAt);
      }
    }
  }

  protected heads(): PerStream<StreamHead> {
    return perStream((stream) => {
      const { sealed, sizes } = this.streams[stream];
      return { first: 0, open: sealed.length, tail: this.tails[stream] ?? NO_BYTES, sizes };
    });
  }
}

/** Takes rows, each key once. The same rows in the same order give the same segments. */
export class SeedRebuild extends Rebuild<readonly Row[]> {
  private readonly streams: PerStream<Stream>;

  constructor(rules: StreamRules, segments: Segments) {
    super();
    this.streams = perStream(
      (stream) =>
        new Stream(rules, stream, EMPTY_STREAM, this, (segment, data) =>
          this.ledgers[stream].hashes.set(segment, segments.add(data)),
        ),
    );
  }

  protected take(rows: readonly Row[]): void {
    for (const stream of STREAMS) {
      const own = rows.filter(([key]) => key.charCodeAt(0) === stream);
      this.streams[stream].append(plainRecords(own));
    }
  }

  protected heads(): PerStream<StreamHead> {
    return perStream((stream) => this.streams[stream].head);
  }
}
