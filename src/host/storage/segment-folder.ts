/** The segments in a folder that must stay as it is: a backup, or a stopped replica's `snapshots/`. */
import fs from "node:fs";
import { join } from "node:path";
import { sha256 } from "../../crypto/sha256.js";
import { attempt, type StorageError } from "../../files/errors.js";
import { equalBytes } from "../../formats/bytes.js";
import { PEER_FRAME_BYTES_MAX } from "../../formats/limits.js";
import { damaged, missing } from "./errors.js";
import { readFile } from "./index-file.js";
import { lookAt } from "./permissions.js";
import type { ScratchDatabase } from "./scratch-database.js";
import { chunkName, DAMAGED_SUFFIX } from "./snapshot-files.js";
import type { SegmentFiles } from "./state/segments.js";

/** New segments go beside the scratch database. What is left of a damaged one can still be read. */
export class SegmentFolder implements SegmentFiles {
  /** Told of each whole read that fails. */
  onDamage: (error: StorageError) => void = () => undefined;
  /** By a chunk's name, the file that was found for it. */
  private readonly paths = new Map<string, string | undefined>();

  constructor(
    private readonly folder: string,
    private readonly scratch: ScratchDatabase,
  ) {}

  hasChunk(hash: Uint8Array): boolean {
    return this.pathOf(hash) !== undefined;
  }

  readChunk(hash: Uint8Array): Uint8Array | undefined {
    const path = this.pathOf(hash);
    const data = path && readFile(this.scratch.disk, path, PEER_FRAME_BYTES_MAX);
    if (data && equalBytes(sha256(data), hash)) return data;
    const expected = join(this.folder, chunkName(hash));
    this.onDamage(path ? damaged(path, "its hash is wrong") : missing(expected));
    return undefined;
  }

  readPart(hash: Uint8Array, offset: number, length: number): Uint8Array | undefined {
    const path = this.pathOf(hash);
    const file = path === undefined ? undefined : this.scratch.disk.open(path, "read");
    try {
      return file?.read(offset, length);
    } finally {
      file?.close();
    }
  }

  writeChunk(hash: Uint8Array, data: Uint8Array, done: () => void): void {
    const path = join(this.scratch.directory, chunkName(hash));
    attempt("write", path, () => fs.writeFileSync(path, data));
    this.paths.set(chunkName(hash), path);
    this.scratch.gate.defer(0, done);
  }

  syncNames(done: () => void): void {
    this.scratch.gate.defer(0, done);
  }

  private pathOf(hash: Uint8Array): string | undefined {
    const name = chunkName(hash);
    if (!this.paths.has(name)) {
      const paths = [name, name + DAMAGED_SUFFIX].map((file) => join(this.folder, file));
      const found = paths.find((path) => lookAt(path)?.isFile());
      this.paths.set(name, found);
    }
    return this.paths.get(name);
  }
}
