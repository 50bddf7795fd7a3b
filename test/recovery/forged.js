// Snapshots of version 2 that no replica made.
import { hash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { encode } from "../../dist/formats/codec.js";
import { SnapshotManifest } from "../../dist/formats/generated/snapshot.js";
import { chunkName } from "../../dist/host/storage/snapshot-files.js";

const SIZES = { sealedBytes: 0, liveBytes: 0, allowanceBytes: 0, cleanedBytes: 0 };

export function addChunk(folder, data) {
  const name = hash("sha256", data, "buffer");
  const path = join(folder, chunkName(name));
  if (!fs.existsSync(path)) fs.appendFileSync(path, data);
  return name;
}

/** Writes the segments of both streams and a manifest, which `edit` may change first. */
export function addSnapshot(folder, height, streams, edit = () => undefined) {
  const names = new Map([...new Set(streams.flat())].map((data) => [data, addChunk(folder, data)]));
  const manifest = {
    version: 2,
    height,
    application: "forged",
    bytes: streams.flat().reduce((sum, { length }) => sum + length, 0),
    chunks: streams.flat().map((data) => names.get(data)),
    positions: [],
    hashes: [],
    streams: streams.map(({ length }) => ({ sealed: length, hasTail: false, sizes: SIZES })),
  };
  edit(manifest);
  return { root: addChunk(folder, encode(SnapshotManifest, manifest)), chunks: manifest.chunks };
}
