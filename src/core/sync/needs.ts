/** What an instance lacks, and what comes in answer. */
import { equalBytes, HASH_BYTES, toKey } from "../../formats/bytes.js";
import { entryHash, type Point } from "../../formats/entry-hash.js";
import type { ChainEntries } from "../../formats/generated/peer.js";
import type { Hash } from "../../formats/signed-bytes.js";
import type { Piece } from "./asker.js";
import { ENTRIES_PER_QUERY } from "./limits.js";

/** The digests of the `count` entries that end at a point. */
export interface WantedEntries extends Piece, Point {
  readonly count: number;
}

export interface WantedPayload extends Piece {
  readonly position: number;
  readonly digest: Uint8Array;
}

/** Gives the payload with this digest if an answer has brought it. */
export type Delivery = (digest: Uint8Array) => Uint8Array | undefined;

/** Says what it lacks whenever it is asked, and takes what comes, asked for or not. */
export interface Needs {
  /** The most urgent first. */
  wantedEntries(): WantedEntries[];
  wantedPayloads(): WantedPayload[];
  onEntries(entries: LinkedEntries): void;
  onPayloads(delivery: Delivery): void;
}

/** Entries from a peer, which are as good as the hash of the last. */
export interface LinkedEntries {
  /** The point before the first entry, and then that of each. */
  readonly points: readonly Point[];
  readonly digests: readonly Uint8Array[];
}

/** The entries above `floor` that end at `end`, or as many as one answer holds. */
export function wantEntries(end: Point, floor: number, holder?: number): WantedEntries {
  const { position, hash } = end;
  const count = Math.min(position - floor, ENTRIES_PER_QUERY);
  return { key: toKey(hash), position, hash, count, holder };
}

export function wantPayload(position: number, digest: Uint8Array, holder?: number): WantedPayload {
  return { key: `${position}:${toKey(digest)}`, position, digest, holder };
}

export function link(hash: Hash, entries: ChainEntries): LinkedEntries | undefined {
  const { position, previous, digests } = entries;
  const { length } = digests;
  if (length === 0 || length > Math.min(position, ENTRIES_PER_QUERY)) return undefined;
  if ([previous, ...digests].some((bytes) => bytes.length !== HASH_BYTES)) return undefined;
  let point: Point = { position: position - length, hash: previous };
  const points = [point];
  for (const digest of digests) {
    const next = point.position + 1;
    points.push((point = { position: next, hash: entryHash(hash, point.hash, next, digest) }));
  }
  return { points, digests };
}

/**
 * Whether these are all the entries that were wanted. A part is of no use: a liar that sent one
 * entry at a time would set the pace.
 */
export function satisfies({ points, digests }: LinkedEntries, wanted: WantedEntries): boolean {
  const end = points.at(-1);
  const right = end?.position === wanted.position && equalBytes(end.hash, wanted.hash);
  return right && digests.length >= wanted.count;
}
