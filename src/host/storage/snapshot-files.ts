import type { SnapshotStore, WholeState } from "../../core/snapshot-store.js";
import { StorageError } from "../../files/errors.js";
import { defined } from "../../formats/assert.js";
import { equalBytes, toHex } from "../../formats/bytes.js";
import type { SnapshotCertificate } from "../../formats/generated/snapshot.js";
import { SnapshotIndex } from "../../formats/generated/storage.js";
import { PEER_FRAME_BYTES_MAX } from "../../formats/limits.js";
import type { Hash } from "../../formats/signed-bytes.js";
import { missing } from "./errors.js";
import type { Defer, File, FileSystem } from "./file-system.js";
import {
  INDEX_NAME,
  type IndexFormat,
  readFile,
  readIndex,
  replaceFile,
  TEMPORARY_SUFFIX,
  writeIndex,
} from "./index-file.js";
import type { LoggedState } from "./state/logged-state.js";
import type { SegmentFiles } from "./state/segments.js";

export const SNAPSHOT_FORMAT: IndexFormat<SnapshotIndex> = {
  magic: "DSTNYSNP",
  version: 1,
  schema: SnapshotIndex,
};

const CHUNK_SUFFIX = ".chunk";
export const DAMAGED_SUFFIX = ".damaged";
const WRONG_HASH = "is damaged: its hash is wrong";
const MISSING = "is missing";
const REMOVALS_PER_EVENT = 16;
/** Each holds a descriptor until it is synced. */
export const CHUNK_WRITES_MAX = 16;

export function chunkName(hash: Uint8Array): string {
  return toHex(hash) + CHUNK_SUFFIX;
}

/** The chunk's bytes, or undefined if they do not have the hash that names them. */
export function readChunkFile(
  fs: FileSystem,
  directory: string,
  hashOf: Hash,
  hash: Uint8Array,
): Uint8Array | undefined {
  const data = readFile(fs, `${directory}/${chunkName(hash)}`, PEER_FRAME_BYTES_MAX);
  return data && equalBytes(hashOf(data), hash) ? data : undefined;
}

/** Does `replaceFile` on another thread, and says whether that worked. */
export type ReplaceLater = (
  path: string,
  data: Uint8Array,
  done: (worked: boolean) => void,
) => void;

export interface SnapshotFilesOptions {
  readonly fs: FileSystem;
  readonly directory: string;
  readonly defer: Defer;
  readonly hash: Hash;
  readonly replaceLater?: ReplaceLater | undefined;
  /** A chunk was found damaged. The replica goes on, and fetches it again. */
  readonly onDamage: (error: StorageError) => void;
}

/** One file per chunk, named by its hash once it is synced, and an index of certificates. */
export class SnapshotFiles implements SnapshotStore, SegmentFiles {
  log: LoggedState | undefined;
  private attached: WholeState | undefined;
  private saved: readonly SnapshotCertificate[];
  /** These three hold file names, and share none. */
  private readonly present = new Set<string>();
  private readonly writing = new Map<string, (() => void)[]>();
  private readonly unwanted = new Set<string>();
  /** The names of chunks whose damaged files are kept until they are mended or not needed. */
  private readonly setAside = new Set<string>();
  /** Writes that wait for one of those under way to end. */
  private readonly queued: (() => void)[] = [];
  /** Each sweep is given much the same hashes as the last, and a large state has thousands. */
  private readonly names = new WeakMap<Uint8Array, string>();
  private removing = false;

  static open(
    options: SnapshotFilesOptions,
    create: boolean,
    done: (files: SnapshotFiles) => void,
  ): void {
    const { fs, directory } = options;
    const index = readIndex(fs, directory, SNAPSHOT_FORMAT);
    const finish = (): void => done(new SnapshotFiles(options, index?.certificates ?? []));
    if (index) fs.syncDirectory(directory, finish);
    else if (create) writeIndex(fs, directory, SNAPSHOT_FORMAT, { certificates: [] }, finish);
    else throw missing(`${directory}/${INDEX_NAME}`);
  }

  private constructor(
    private readonly options: SnapshotFilesOptions,
    certificates: SnapshotCertificate[],
  ) {
    const { fs, directory } = options;
    this.saved = certificates;
    for (const name of fs.list(directory).sort()) {
      if (name.endsWith(CHUNK_SUFFIX)) this.present.add(name);
      else if (name.endsWith(TEMPORARY_SUFFIX)) fs.remove(`${directory}/${name}`);
      else if (name.endsWith(DAMAGED_SUFFIX))
        this.setAside.add(name.slice(0, -DAMAGED_SUFFIX.length));
    }
  }

  get state(): WholeState {
    return defined(this.attached, "an attached state");
  }

  /** A logged state needs these files to open, so the state comes after them. */
  attach(state: WholeState, log?: LoggedState): void {
    this.attached = state;
    this.log = log;
  }

  certificates(): readonly SnapshotCertificate[] {
    return this.saved;
  }

  saveCertificates(certificates: readonly SnapshotCertificate[], done: () => void): void {
    const { fs, directory } = this.options;
    writeIndex(fs, directory, SNAPSHOT_FORMAT, { certificates: [...certificates] }, () => {
      this.saved = certificates;
      done();
    });
  }

  hasChunk(hash: Uint8Array): boolean {
    return this.present.has(chunkName(hash));
  }

  readChunk(hash: Uint8Array): Uint8Array | undefined {
    const { fs, directory } = this.options;
    const name = chunkName(hash);
    if (!this.present.has(name)) return undefined;
    const path = `${directory}/${name}`;
    let problem = WRONG_HASH;
    try {
      const data = readChunkFile(fs, directory, this.options.hash, hash);
      if (data) return data;
      // The rest of a segment may be the last copy of its rows.
      if (this.log) {
        fs.rename(path, path + DAMAGED_SUFFIX);
        this.setAside.add(name);
      } else fs.remove(path);
    } catch (error) {
      if (fs.list(directory).includes(name)) throw error;
      problem = MISSING;
    }
    this.present.delete(name);
    this.log?.onLost(hash);
    this.report(name, problem);
    return undefined;
  }

  /** The state needs a chunk that was not there at the start. */
  reportMissing(hash: Uint8Array): void {
    const name = chunkName(hash);
    this.report(name, this.setAside.has(name) ? WRONG_HASH : MISSING);
  }

  readPart(hash: Uint8Array, offset: number, length: number): Uint8Array | undefined {
    const { fs, directory } = this.options;
    const name = chunkName(hash);
    if (!this.present.has(name)) return undefined;
    let file: File | undefined;
    try {
      file = fs.open(`${directory}/${name}`, "read");
      return file.read(offset, length);
    } catch (error) {
      // Reading all of it tells a file that has gone from a disk that fails.
      if (this.readChunk(hash)) throw error;
      return undefined;
    } finally {
      file?.close();
    }
  }

  syncNames(done: () => void): void {
    this.options.fs.syncDirectory(this.options.directory, done);
  }

  writeChunk(hash: Uint8Array, data: Uint8Array, done: () => void): void {
    const { fs, directory, defer, replaceLater } = this.options;
    const name = chunkName(hash);
    if (this.present.has(name)) return defer(0, done);
    const earlier = this.writing.get(name);
    if (earlier) return void earlier.push(done);
    const waiting = [done];
    this.unwanted.delete(name);
    this.writing.set(name, waiting);
    const path = `${directory}/${name}`;
    const onWritten = (): void => {
      this.writing.delete(name);
      this.present.add(name);
      this.discard(name);
      if (!this.removing) this.removeSome();
      this.queued.shift()?.();
      for (const written of waiting) written();
    };
    // A second attempt writes every byte afresh, so it owes nothing to a sync that failed.
    const here = (): void => replaceFile(fs, path, data, onWritten);
    const write = (): void =>
      replaceLater ? replaceLater(path, data, (worked) => (worked ? onWritten() : here())) : here();
    if (this.writing.size > CHUNK_WRITES_MAX) this.queued.push(write);
    else write();
  }

  sweep(live: Iterable<Uint8Array>): void {
    const kept = new Set<string>();
    for (const hash of [...live, ...(this.log?.hashes() ?? [])]) {
      let name = this.names.get(hash);
      if (!name) this.names.set(hash, (name = chunkName(hash)));
      kept.add(name);
    }
    for (const name of this.present) {
      if (kept.has(name)) continue;
      this.present.delete(name);
      this.unwanted.add(name);
    }
    for (const name of this.setAside) if (!kept.has(name)) this.discard(name);
    if (!this.removing) this.removeSome();
  }

  private report(name: string, problem: string): void {
    const path = `${this.options.directory}/${name}`;
    const message = `${path} ${problem}. Peers are asked for a copy.`;
    this.options.onDamage(new StorageError("damaged", path, message));
  }

  private discard(name: string): void {
    if (this.setAside.delete(name)) this.unwanted.add(name + DAMAGED_SUFFIX);
  }

  private removeSome(): void {
    const { fs, directory, defer } = this.options;
    let left = REMOVALS_PER_EVENT;
    for (const name of this.unwanted) {
      if (left-- === 0) break;
      this.unwanted.delete(name);
      fs.remove(`${directory}/${name}`);
    }
    this.removing = this.unwanted.size > 0;
    if (this.removing) defer(0, () => this.removeSome());
  }
}
