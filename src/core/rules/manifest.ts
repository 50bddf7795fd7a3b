/** When a snapshot falls due, and the manifest whose hash is its root. */
import { defined } from "../../formats/assert.js";
import { HASH_BYTES } from "../../formats/bytes.js";
import { decode, encode } from "../../formats/codec.js";
import type { Point } from "../../formats/entry-hash.js";
import {
  type SnapshotCertificate,
  SnapshotManifest,
  type StreamSizes,
} from "../../formats/generated/snapshot.js";
import { type Domain, type Hash, signedBytes } from "../../formats/signed-bytes.js";
import type { RuleContext } from "./context.js";
import { type PerStream, perStream, STREAMS } from "./stream.js";

/** Version 1 lists chunks of rows, and version 2 the segments of the state's log. */
const SNAPSHOT_VERSION = 2;
/** Keeps a manifest within one frame. At the average chunk size it allows about 100 GiB of state. */
export const CHUNKS_MAX = 200_000;
/** Above the length of a share or signature. */
export const SIGNATURE_BYTES_MAX = 192;

/** A snapshot's height and root. */
export type SnapshotName = Omit<SnapshotCertificate, "signature">;

export type SnapshotContents = Pick<SnapshotManifest, "bytes" | "chunks" | "streams">;

/** One stream of the state's log, after a block. */
export interface StreamContents<Tail> {
  /** The hashes of its sealed segments, oldest first. */
  readonly sealed: readonly Uint8Array[];
  readonly tail: Tail;
  readonly sizes: Readonly<StreamSizes>;
}

/** With each tail's bytes. */
export type LogContents = PerStream<StreamContents<Uint8Array>>;

export interface WrittenManifest {
  readonly manifest: SnapshotManifest;
  readonly encoded: Uint8Array;
  /** The hash of `encoded`, which names the snapshot. */
  readonly root: Uint8Array;
}

/** A block, as a time to take a snapshot. */
export interface Occasion {
  readonly height: number;
  /** The longest interval that ends in this block, or 0. */
  readonly intervalBytes: number;
  /** An admin asked for it. */
  readonly forced: boolean;
}

/** The longest interval, `shortest` × 2^j, of which the log's weight has just passed a multiple. */
export function longestInterval(shortest: number, before: number, after: number): number {
  let longest = 0;
  for (let bytes = shortest; Math.floor(before / bytes) < Math.floor(after / bytes); bytes *= 2) {
    longest = bytes;
  }
  return longest;
}

function versionFor(streams: readonly unknown[]): number {
  return streams.length > 0 ? 2 : 1;
}

/** The snapshot of a log. Its tails become chunks too, which `tails` gives by their hashes. */
export function listSegments(
  hashOf: Hash,
  log: LogContents,
): SnapshotContents & { readonly tails: { hash: Uint8Array; data: Uint8Array }[] } {
  const tails = log.map(({ tail }) =>
    tail.length > 0 ? [{ hash: hashOf(tail), data: tail }] : [],
  );
  return {
    bytes: log.reduce((sum, { sizes, tail }) => sum + sizes.sealedBytes + tail.length, 0),
    chunks: log.flatMap(({ sealed }, i) => sealed.concat(tails[i]?.map(({ hash }) => hash) ?? [])),
    streams: log.map(({ sealed, tail, sizes }) => ({
      sealed: sealed.length,
      hasTail: tail.length > 0,
      sizes,
    })),
    tails: tails.flat(),
  };
}

/** Whether the chunks are segments of a log, and not rows in order of key. */
export function listsSegments({ streams }: SnapshotManifest): boolean {
  return streams.length > 0;
}

/** Of a manifest that lists segments. A tail is given by its hash, if there is one. */
export function streamsOf({
  chunks,
  streams,
}: SnapshotManifest): PerStream<StreamContents<Uint8Array | undefined>> {
  let at = 0;
  return perStream((stream) => {
    const { sealed, hasTail, sizes } = defined(streams[stream], "a stream of the manifest");
    return {
      sealed: chunks.slice(at, (at += sealed)),
      tail: hasTail ? chunks[at++] : undefined,
      sizes: defined(sizes, "a stream's sizes"),
    };
  });
}

function fitsStreams({ chunks, streams }: SnapshotManifest): boolean {
  const listed = streams.reduce((sum, { sealed, hasTail }) => sum + sealed + Number(hasTail), 0);
  const whole = streams.length === STREAMS.length && streams.every(({ sizes }) => sizes);
  return streams.length === 0 || (whole && listed === chunks.length);
}

export function writeManifest(
  { app, crypto }: RuleContext,
  height: number,
  { bytes, chunks, streams }: SnapshotContents,
  cursors: readonly Point[],
): WrittenManifest {
  const manifest = {
    version: versionFor(streams),
    height,
    application: app.name,
    bytes,
    chunks,
    positions: cursors.map(({ position }) => position),
    hashes: cursors.map(({ hash }) => hash),
    streams,
  };
  const encoded = encode(SnapshotManifest, manifest);
  return { manifest, encoded, root: crypto.hash(encoded) };
}

/** What execution shares sign. */
export function snapshotBytes(domain: Domain, { height, root }: SnapshotName): Uint8Array {
  return signedBytes(domain, "snapshot", height, root);
}

/**
 * Reads the chunk whose hash is a certified root. A correct replica made it, so this throws only if
 * that replica ran a newer program.
 */
export function readManifest(bytes: Uint8Array, height: number): SnapshotManifest {
  const manifest = decode(SnapshotManifest, bytes);
  if (manifest && manifest.version > SNAPSHOT_VERSION) {
    throw new Error(
      `The snapshot at height ${height} has format version ${manifest.version}, and this ` +
        `program knows only up to ${SNAPSHOT_VERSION}. Upgrade destiny.`,
    );
  }
  if (
    manifest?.version !== versionFor(manifest?.streams ?? []) ||
    !fitsStreams(manifest) ||
    manifest.height !== height ||
    manifest.positions.length !== manifest.hashes.length ||
    manifest.chunks.some((hash) => hash.length !== HASH_BYTES)
  ) {
    throw malformed(height);
  }
  return manifest;
}

export function malformed(height: number): Error {
  return new Error(`The snapshot at height ${height} is malformed`);
}

export function cursorsOf({ positions, hashes }: SnapshotManifest): Point[] {
  return positions.map((position, i) => ({ position, hash: hashes[i] as Uint8Array }));
}
