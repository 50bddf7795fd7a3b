/** Jobs and results as they pass between threads. Cloning costs by the object, so lists are packed. */
import type { Share, Transferring } from "../crypto/contract.js";
import { copyBytes, isBytes } from "../formats/bytes.js";
import type { PoolJob, PoolResult } from "./pool-jobs.js";

type ListName = "signatures" | "shares";
type Listing = Extract<PoolJob, { signatures: unknown } | { shares: readonly Share[] }>;

/** A job whose list lies in one buffer: for each field its length or its number, then all bytes. */
interface PackedList {
  readonly job: Omit<Listing, ListName>;
  readonly count: number;
  readonly packed: ArrayBuffer;
}

export type PackedJob = PoolJob | PackedList;

/** One message to a worker. */
export interface Parcel {
  readonly id: number;
  readonly urgent: boolean;
  readonly jobs: readonly PackedJob[];
  readonly costUs: number;
}

export interface Answer {
  readonly id: number;
  readonly results: readonly PoolResult[];
}

type Item = Record<string, number | Uint8Array>;

interface Layout {
  readonly list: ListName;
  /** The field `replica` is a number, and the others are bytes. */
  readonly fields: readonly string[];
}

const SHARES: Layout = { list: "shares", fields: ["replica", "share"] };
const LAYOUTS: Record<Listing["kind"], Layout> = {
  "verify-clients": { list: "signatures", fields: ["key", "message", "signature"] },
  "verify-members": { list: "signatures", fields: ["replica", "message", "signature"] },
  "verify-replicas": SHARES,
  combine: SHARES,
  "combine-checked": SHARES,
};

const WORD_BYTES = Float64Array.BYTES_PER_ELEMENT;
/** Below this, copying a buffer costs less than moving it. */
const MOVED_BYTES_MIN = 4096;

function isListing(job: PoolJob): job is Listing {
  return job.kind in LAYOUTS;
}

/** Adds to `transfer` what is to be moved. */
export function packJob(job: PoolJob, transfer: ArrayBuffer[]): PackedJob {
  if (!isListing(job)) return portable(job, transfer);
  const { list, fields } = LAYOUTS[job.kind];
  const items = ("shares" in job ? job.shares : job.signatures) as unknown as readonly Item[];
  const values: (number | Uint8Array)[] = [];
  for (const item of items) for (const name of fields) values.push(item[name] ?? 0);
  let length = WORD_BYTES * values.length;
  for (const value of values) if (typeof value !== "number") length += value.length;

  const packed = new ArrayBuffer(length);
  const [words, bytes] = [new Float64Array(packed, 0, values.length), new Uint8Array(packed)];
  let offset = words.byteLength;
  values.forEach((value, i) => {
    if (typeof value === "number") return void (words[i] = value);
    bytes.set(value, offset);
    offset += words[i] = value.length;
  });
  if (length >= MOVED_BYTES_MIN) transfer.push(packed);
  return { job: portable({ ...job, [list]: undefined }, transfer), count: items.length, packed };
}

export function unpackJob(sent: PackedJob): PoolJob {
  if ("kind" in sent) return sent;
  const { job, count, packed } = sent;
  const { list, fields } = LAYOUTS[job.kind];
  const words = new Float64Array(packed, 0, count * fields.length);
  let offset = words.byteLength;
  const items = Array.from({ length: count }, (_, row) => {
    const item: Item = {};
    fields.forEach((name, column) => {
      const word = words[row * fields.length + column] as number;
      if (name === "replica") return void (item[name] = word);
      item[name] = new Uint8Array(packed, offset, word);
      offset += word;
    });
    return item;
  });
  return { ...job, [list]: items } as unknown as PoolJob;
}

/**
 * Posting a view copies the whole buffer that it lies in, so this cuts views out, unless their
 * buffer is shared or moved. It adds the buffers that `value` names to `transfer`.
 */
export function portable<T>(value: T, transfer: ArrayBuffer[]): T {
  const named = (value as Transferring | undefined)?.transfer;
  if (named) transfer.push(...named);
  return cut(value, named);
}

function cut<T>(value: T, moved: readonly ArrayBufferLike[] | undefined): T {
  if (typeof value !== "object" || value === null) return value;
  if (isBytes(value)) {
    const { buffer } = value;
    const stays = buffer instanceof SharedArrayBuffer || moved?.includes(buffer) === true;
    return stays || buffer.byteLength === value.length ? value : (copyBytes(value) as T);
  }
  if (Array.isArray(value)) return value.map((item: unknown) => cut(item, moved)) as T;
  if (value instanceof ArrayBuffer || ArrayBuffer.isView(value)) return value;
  const copy = { ...value };
  for (const name in copy) copy[name] = cut(copy[name], moved);
  return copy;
}
