import { HASH_BYTES } from "../../formats/bytes.js";
import { decode } from "../../formats/codec.js";
import { type SnapshotCertificate, SnapshotManifest } from "../../formats/generated/snapshot.js";
import { type Domain, signedBytes } from "../../formats/signed-bytes.js";
import type { Point } from "../chain.js";

export const SNAPSHOT_VERSION = 1;
/** Keeps a manifest within one frame. At the average chunk size it allows about 100 GiB of state. */
export const CHUNKS_MAX = 200_000;
/** Above the length of a share or signature. */
export const SIGNATURE_BYTES_MAX = 192;

/** A snapshot's height and root. */
export type SnapshotName = Omit<SnapshotCertificate, "signature">;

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
  return new Error(`The snapshot at height ${height} is certified, but malformed`);
}

export function cursorsOf({ positions, hashes }: SnapshotManifest): Point[] {
  return positions.map((position, i) => ({ position, hash: hashes[i] as Uint8Array }));
}
