/** When a snapshot falls due, and the manifest whose hash is its root. */
import { HASH_BYTES } from "../../formats/bytes.js";
import { decode, encode } from "../../formats/codec.js";
import type { Point } from "../../formats/entry-hash.js";
import { type SnapshotCertificate, SnapshotManifest } from "../../formats/generated/snapshot.js";
import { type Domain, signedBytes } from "../../formats/signed-bytes.js";
import type { RuleContext } from "./context.js";

const SNAPSHOT_VERSION = 1;
/** Keeps a manifest within one frame. At the average chunk size it allows about 100 GiB of state. */
export const CHUNKS_MAX = 200_000;
/** Above the length of a share or signature. */
export const SIGNATURE_BYTES_MAX = 192;

/** A snapshot's height and root. */
export type SnapshotName = Omit<SnapshotCertificate, "signature">;

export type SnapshotContents = Pick<SnapshotManifest, "height" | "bytes" | "chunks">;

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

export function writeManifest(
  { app, crypto }: RuleContext,
  { height, bytes, chunks }: SnapshotContents,
  cursors: readonly Point[],
): WrittenManifest {
  const manifest = {
    version: SNAPSHOT_VERSION,
    height,
    application: app.name,
    bytes,
    chunks,
    positions: cursors.map(({ position }) => position),
    hashes: cursors.map(({ hash }) => hash),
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
        `program knows only ${SNAPSHOT_VERSION}. Upgrade destiny.`,
    );
  }
  if (
    manifest?.version !== SNAPSHOT_VERSION ||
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
