/**
 * Reads what a replica has made durable of its state, without the code that wrote it. In version 2 that
 * is a log and its index, which must say the same.
 */
import { decode } from "../../../formats/codec.js";
import { StreamRow } from "../../../formats/generated/storage.js";
import type { Hash } from "../../../formats/signed-bytes.js";
import type { SimDisk } from "../disk.js";
import type { SimHost } from "../host.js";
import { hex, Violation } from "./violation.js";

type Rows = Map<string, Uint8Array>;

export interface StoredState {
  readonly rows: Rows;
  /** What replicas must agree on besides the rows: each stream's segments, tail and sizes. */
  readonly layout: string;
}

/** The latest record of a key, and the first 11 bytes of what the index must hold for it. */
interface Latest {
  readonly value: Uint8Array;
  readonly place: string;
}

const [MARK, PUT, DELETE, KEEP, DROP] = [16, 17, 18, 19, 20];
const HEADER_BYTES = 7;
const PLACED_BYTES = 11;

const digits = (number: number, bytes: number): string =>
  number.toString(16).padStart(2 * bytes, "0");
const textOf = (bytes: Uint8Array): string => Buffer.from(bytes).toString("hex");

export function segmentPath(hash: Uint8Array): string {
  return `data/snapshots/${textOf(hash)}.chunk`;
}

/** The values of a stream's head ("h"), segments ("s") or pieces of tail ("t"), in order. */
function logRows(index: Rows, stream: number, kind: string): Uint8Array[] {
  const prefix = String.fromCharCode(2, stream) + kind;
  const keys = [...index.keys()].filter((key) => key.startsWith(prefix)).sort();
  return keys.map((key) => index.get(key) as Uint8Array);
}

/** The files of the segments that an index lists. */
export function segmentPaths(index: Rows): string[] {
  return [0, 1].flatMap((stream) => logRows(index, stream, "s").map(segmentPath));
}

function replay(data: Buffer, segment: number, latest: Map<string, Latest>): void {
  for (let at = 0; at < data.length;) {
    const kind = data[at];
    const keyAt = at + HEADER_BYTES + (kind === PUT || kind === DELETE ? 8 : 0);
    const valueAt = keyAt + data.readUInt16BE(at + 1);
    at = valueAt + data.readUInt32BE(at + 3);
    const key = data.toString("latin1", keyAt, valueAt);
    if (kind === PUT || kind === KEEP) {
      const place = digits(segment, 5) + digits(keyAt, 3) + digits(at - valueAt, 3);
      latest.set(key, { value: data.subarray(valueAt, at), place });
    } else if (kind === DELETE || kind === DROP) latest.delete(key);
    else if (kind !== MARK) throw new Violation("stored-state", `a record is of kind ${kind}`);
  }
}

/** Replays the segments that an index lists. Undefined if one of them is missing or damaged. */
export function readLog(index: Rows, disk: SimDisk, hash: Hash): StoredState | undefined {
  const rows: Rows = new Map();
  const layout: string[] = [];
  for (const stream of [0, 1]) {
    const expect = (what: string, stored: unknown, replayed: unknown): void => {
      if (stored === replayed) return;
      const both = `${String(stored)} in the index, and ${String(replayed)} by the segments`;
      throw new Violation("stored-state", `${what} of stream ${stream}: ${both}`);
    };
    const [head] = logRows(index, stream, "h");
    const { first = 0, sizes } = (head && decode(StreamRow, head)) ?? {};
    const hashes = logRows(index, stream, "s");
    const latest = new Map<string, Latest>();
    let sealedBytes = 0;
    for (const [i, name] of hashes.entries()) {
      const data = disk.read(segmentPath(name));
      if (!data || textOf(hash(data)) !== textOf(name)) return undefined;
      replay(Buffer.from(data), first + i, latest);
      sealedBytes += data.length;
    }
    const tail = Buffer.concat(logRows(index, stream, "t"));
    replay(tail, first + hashes.length, latest);

    let liveBytes = 0;
    for (const [key, { value, place }] of latest) {
      const indexed = index.get(key)?.subarray(0, PLACED_BYTES);
      expect(`the place of ${JSON.stringify(key)}`, indexed && textOf(indexed), place);
      liveBytes += HEADER_BYTES + key.length + value.length;
      rows.set(key, value);
    }
    const keys = [...index.keys()].filter((key) => key.charCodeAt(0) === stream);
    expect("the number of rows", keys.length, latest.size);
    expect("the live bytes", sizes?.liveBytes ?? 0, liveBytes);
    expect("the sealed bytes", sizes?.sealedBytes ?? 0, sealedBytes);
    layout.push(JSON.stringify([hashes.map(hex), textOf(tail), sizes]));
  }
  return { rows, layout: layout.join() };
}

/** Undefined while a segment is missing or damaged. */
export function storedState({ config, database, disk, crypto }: SimHost): StoredState | undefined {
  if (config.version === 1) return { rows: database, layout: "" };
  return readLog(database, disk, crypto.hash);
}

/** The rows with which the replica would start after a crash. */
export function storedRows(host: SimHost): Rows {
  const state = storedState(host);
  if (!state) throw new Violation("stored-state", `replica ${host.id} lacks a segment`);
  return state.rows;
}
