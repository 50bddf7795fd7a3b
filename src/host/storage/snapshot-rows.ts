/** The rows of a backup, in order of key. Nobody need have signed it, so no byte is taken on trust. */
import fs from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { ChunkReader } from "../../core/rules/chunks.js";
import { VERSION_1 } from "../../core/rules/constants.js";
import { listsSegments, streamsOf } from "../../core/rules/manifest.js";
import { isSegment, RecordReader } from "../../core/rules/records.js";
import {
  APPLICATION_PREFIX,
  KEY_PREFIX,
  prefixEnd,
  PROGRESS_ROW,
  type Row,
} from "../../core/rules/rows.js";
import { sha256 } from "../../crypto/sha256.js";
import { defined } from "../../formats/assert.js";
import { equalBytes, fromKey, NO_BYTES, toKey } from "../../formats/bytes.js";
import { decode, type Schema } from "../../formats/codec.js";
import { ProgressRow } from "../../formats/generated/state.js";
import { MIB } from "../../formats/limits.js";
import { malformed, readChunk, type Snapshot, unusable } from "./backup.js";
import { ScratchDatabase, temporaryFolder } from "./scratch-database.js";
import { fillIndex, PlaceReader, resolved } from "./scratch-index.js";
import { SegmentFolder } from "./segment-folder.js";
import type { Writes } from "./state/backend.js";
import { lengthOf, offsetOf } from "./state/places.js";
import { SnapshotRebuild } from "./state/rebuild.js";

/** A place can name no offset or length beyond this. */
const SEGMENT_BYTES_MAX = 16 * MIB - 1;
/** Of a value's hash, which is kept with its place. */
const PROOF_BYTES = 16;

type Signal = AbortSignal | undefined;

/** The application's rows and those of keys go into a new cluster, whose store has limits. */
function fitsStore(key: string, value: Uint8Array): boolean {
  if (!key.startsWith(APPLICATION_PREFIX) && !key.startsWith(KEY_PREFIX)) return true;
  const { storeKeyBytesMax, storeValueBytesMax } = VERSION_1;
  return key.length - 1 <= storeKeyBytesMax && value.length <= storeValueBytesMax;
}

/** Version 1: the chunks are the rows. The engine's come first, so little is read for those. */
async function* cutRows(
  { folder, manifest }: Snapshot,
  prefix: string,
  signal: Signal,
): AsyncGenerator<Row[]> {
  const stopAt = prefix < APPLICATION_PREFIX ? prefixEnd(prefix) : undefined;
  const reader = new ChunkReader();
  for (const hash of manifest.chunks) {
    await nextTurn();
    signal?.throwIfAborted();
    const rows = reader.read(readChunk(folder, hash));
    if (!rows?.every((row) => fitsStore(...row))) throw malformed(folder);
    yield rows.filter(([key]) => key.startsWith(prefix));
    if (stopAt && rows.some(([key]) => key >= stopAt)) return;
  }
  if (!reader.complete) throw malformed(folder);
}

function readSegment(folder: string, hash: Uint8Array, stream: 0 | 1): Uint8Array {
  const data = readChunk(folder, hash);
  if (data.length > SEGMENT_BYTES_MAX || !isSegment(data, stream)) throw malformed(folder);
  for (const record = new RecordReader(data); record.next();) {
    if (!fitsStore(record.key, record.value)) throw malformed(folder);
  }
  return data;
}

/**
 * Version 2: the segments in the manifest's order, checked, up to the end of `lastStream`. One that
 * comes again later in its stream is given as empty, so the work is bounded by the folder's size.
 */
function* segmentsOf({ folder, manifest }: Snapshot, lastStream: 0 | 1): Generator<Uint8Array> {
  let bytes = 0;
  for (const stream of lastStream === 0 ? ([0] as const) : ([0, 1] as const)) {
    const { sealed, tail } = streamsOf(manifest)[stream];
    const hashes = tail ? [...sealed, tail] : sealed;
    const uses = new Map<string, { count: number; last: number }>();
    for (const [last, key] of hashes.map(toKey).entries()) {
      uses.set(key, { count: (uses.get(key)?.count ?? 0) + 1, last });
    }
    for (const [i, hash] of hashes.entries()) {
      const { count, last } = defined(uses.get(toKey(hash)), "a listed segment");
      const data = i < last ? NO_BYTES : readSegment(folder, hash, stream);
      bytes += count * data.length;
      yield data;
    }
  }
  if (lastStream === 1 && bytes !== manifest.bytes) throw malformed(folder);
}

const proofOf = (value: Uint8Array): Uint8Array => sha256(value).subarray(0, PROOF_BYTES);

/** A value is read a second time, and a checksum would not show that its file was forged between. */
function* provedPlaces(
  snapshot: Snapshot,
  rebuild: SnapshotRebuild,
  prefix: string,
): Generator<Writes> {
  for (const segment of segmentsOf(snapshot, prefix < APPLICATION_PREFIX ? 0 : 1)) {
    const places = new Map<string, Uint8Array | undefined>();
    for (const [key, place] of rebuild.add([segment])) {
      if (!key.startsWith(prefix)) continue;
      const at = place ? offsetOf(place) + key.length : 0;
      const proof = place && proofOf(segment.subarray(at, at + lengthOf(place)));
      places.set(key, proof && Buffer.concat([proof, place]));
    }
    yield places;
  }
}

/** Version 2: segments are in no order of key, and repeat keys, so an index is built first. */
async function* loggedRows(
  snapshot: Snapshot,
  prefix: string,
  signal: Signal,
): AsyncGenerator<Row[]> {
  const { folder, manifest } = snapshot;
  const scratch = new ScratchDatabase(temporaryFolder(), signal);
  try {
    await scratch.open("new index");
    const rebuild = new SnapshotRebuild(manifest);
    await fillIndex(scratch, provedPlaces(snapshot, rebuild, prefix));
    streamsOf(manifest).forEach(({ sealed, tail }, stream) => {
      if (tail) rebuild.ledgers[stream]?.hashes.set(sealed.length, tail);
    });
    const reader = new PlaceReader(rebuild.ledgers, new SegmentFolder(folder, scratch));
    yield* resolved(scratch.pages(prefix, prefixEnd(prefix)), (key, proved) => {
      const value = reader.valueAt(key, proved.subarray(PROOF_BYTES));
      if (value && equalBytes(proofOf(value), proved.subarray(0, PROOF_BYTES))) return value;
      throw unusable(folder, "changed while it was being read");
    });
  } finally {
    await scratch.close().finally(() => {
      fs.rmSync(scratch.directory, { recursive: true, force: true });
    });
  }
}

/**
 * The rows whose keys begin with a prefix, a page at a time. For the application's it reads the whole
 * snapshot whatever the prefix, so that no damage goes unseen.
 */
export function rowsOf(snapshot: Snapshot, prefix: string, signal: Signal): AsyncGenerator<Row[]> {
  return (listsSegments(snapshot.manifest) ? loggedRows : cutRows)(snapshot, prefix, signal);
}

/** The engine's rows with a prefix, each under the rest of its key. */
export async function* engineRows<T>(
  snapshot: Snapshot,
  schema: Schema<T>,
  prefix: string,
  signal: Signal,
): AsyncGenerator<[Uint8Array, T]> {
  for await (const rows of rowsOf(snapshot, prefix, signal)) {
    for (const [key, value] of rows) {
      const row = decode(schema, value);
      if (!row) throw malformed(snapshot.folder);
      yield [fromKey(key.slice(prefix.length)), row];
    }
  }
}

export async function progressOf(snapshot: Snapshot, signal: Signal): Promise<ProgressRow> {
  for await (const [rest, row] of engineRows(snapshot, ProgressRow, PROGRESS_ROW, signal)) {
    if (rest.length === 0) return row;
  }
  throw malformed(snapshot.folder);
}

/** A row of the application, under the key that the application gave it. */
export interface Entry {
  readonly key: Uint8Array;
  readonly value: Uint8Array;
}

/** `rows` gives those whose keys in the state begin with what it is given. */
export async function* entriesIn(
  rows: (prefix: string) => AsyncIterable<Row[]>,
  prefix: Uint8Array,
): AsyncGenerator<Entry[]> {
  for await (const page of rows(APPLICATION_PREFIX + toKey(prefix))) {
    yield page.map(([key, value]) => ({ key: fromKey(key.slice(1)), value }));
  }
}

export interface Contents {
  readonly progress: ProgressRow;
  readonly applicationRows: number;
}

/** Reads and checks all of a backup. */
export async function checkBackup(backup: Snapshot, signal?: AbortSignal): Promise<Contents> {
  let applicationRows = 0;
  for await (const rows of rowsOf(backup, APPLICATION_PREFIX, signal)) {
    applicationRows += rows.length;
  }
  return { progress: await progressOf(backup, signal), applicationRows };
}

/** The same checks. With nothing to count, the application's rows need no index. */
export async function checkChunks(backup: Snapshot, signal: AbortSignal): Promise<void> {
  if (!listsSegments(backup.manifest)) return void (await checkBackup(backup, signal));
  for (const segments = segmentsOf(backup, 1); !segments.next().done;) {
    await nextTurn();
    signal.throwIfAborted();
  }
  await progressOf(backup, signal);
}
