/** A disk that keeps no more than the `FileSystem` contract promises. */
import { ioFailure } from "../../files/errors.js";
import type { File, FileSystem } from "../../host/storage/file-system.js";
import type { Counts } from "./counts.js";
import type { SimProcess } from "./process.js";
import type { Random } from "./random.js";

/** A write, or without parts a truncation at `offset`. */
interface Change {
  readonly offset: number;
  readonly length: number;
  readonly parts: readonly Uint8Array[] | undefined;
}

/** Something whose changes become durable in order when it is synced. */
abstract class Synced<T> {
  unsynced: T[] = [];
  private flushed = 0;

  protected abstract persist(change: T): void;

  /** Gives the step that makes durable what has been changed by now, and nothing later. */
  beginSync(): () => void {
    const mark = this.flushed + this.unsynced.length;
    return () => {
      for (; this.flushed < mark; this.flushed++) this.persist(this.unsynced.shift() as T);
    };
  }
}

class Inode extends Synced<Change> {
  size = 0;
  /** Zero beyond `durableSize`. */
  durable = new Uint8Array(0);
  durableSize = 0;

  change(offset: number, parts?: readonly Uint8Array[]): void {
    const length = parts?.reduce((sum, part) => sum + part.length, 0) ?? 0;
    this.unsynced.push({ offset, length, parts });
    this.size = parts ? Math.max(this.size, offset + length) : offset;
  }

  read(start: number, length: number): Uint8Array {
    const out = new Uint8Array(Math.max(0, Math.min(length, this.size - start)));
    out.set(this.durable.subarray(start, start + out.length));
    for (const { offset, parts } of this.unsynced) {
      if (!parts) out.fill(0, Math.max(0, offset - start));
      let at = offset - start;
      for (const part of parts ?? []) {
        if (at < out.length && at + part.length > 0) {
          out.set(part.subarray(Math.max(0, -at), out.length - at), Math.max(0, at));
        }
        at += part.length;
      }
    }
    return out;
  }

  persist({ offset, length, parts }: Change): void {
    const end = offset + length;
    if (end > this.durable.length) {
      const grown = new Uint8Array(Math.max(end, 4 * this.durable.length));
      grown.set(this.durable);
      this.durable = grown;
    }
    if (!parts) this.durable.fill(0, offset);
    this.durableSize = parts ? Math.max(this.durableSize, end) : offset;
    for (const part of parts ?? []) {
      this.durable.set(part, offset);
      offset += part.length;
    }
  }
}

/** One step that happens wholly or not at all: a creation, a removal, or both as a renaming. */
interface Relink {
  readonly inode: Inode;
  readonly from?: string;
  readonly to?: string;
}

class Directory extends Synced<Relink> {
  names = new Map<string, Inode>();
  readonly durable = new Map<string, Inode>();

  change(change: Relink): void {
    relink(this.names, change);
    this.unsynced.push(change);
  }

  persist(change: Relink): void {
    relink(this.durable, change);
  }
}

function relink(names: Map<string, Inode>, { inode, from, to }: Relink): void {
  if (from !== undefined && names.get(from) === inode) names.delete(from);
  if (to !== undefined) names.set(to, inode);
}

function split(path: string): [directory: string, name: string] {
  const slash = path.lastIndexOf("/");
  return [path.slice(0, slash), path.slice(slash + 1)];
}

export class SimDisk {
  /** Called before each write and sync. An error code, such as "ENOSPC", makes the call fail. */
  fault: ((call: "write" | "sync", path: string) => string | undefined) | undefined;
  private readonly directories = new Map<string, Directory>();

  constructor(
    private readonly random: Random,
    private readonly counts: Counts,
    private readonly syncMs: () => number,
  ) {}

  /** Each change that was not synced is dropped, torn or kept, whatever became of earlier ones. */
  losePower(keepChance: number): void {
    const { random, counts } = this;
    for (const directory of this.directories.values()) {
      for (const change of directory.unsynced.splice(0)) {
        if (random.chance(keepChance)) directory.persist(change);
        else counts.add("lost-directory-entry");
      }
      directory.names = new Map(directory.durable);
      for (const inode of directory.names.values()) {
        for (const change of inode.unsynced.splice(0)) {
          if (!random.chance(keepChance)) counts.add("lost-write");
          else if (change.length < 2 || random.chance(0.5)) inode.persist(change);
          else this.tear(inode, change);
        }
        inode.size = inode.durableSize;
      }
    }
  }

  /** Keeps any one stretch of a write, and may leave junk where the file had grown for the rest. */
  private tear(inode: Inode, { offset, length, parts = [] }: Change): void {
    const { random } = this;
    this.counts.add("torn-write");
    const start = random.chance(0.5) ? 0 : random.below(length);
    const kept = Buffer.concat(parts).subarray(start, random.int(start, length - 1));
    inode.persist({ offset: offset + start, length: kept.length, parts: [kept] });
    if (!random.chance(0.3)) return;
    const junk = random.bytes(Math.max(0, offset + length - inode.durableSize));
    inode.persist({ offset: inode.durableSize, length: junk.length, parts: [junk] });
  }

  /** Every file's path and size. */
  files(): Map<string, number> {
    const paths = [...this.directories].flatMap(([directory, { names }]) =>
      [...names].map(([name, { size }]) => [`${directory}/${name}`, size] as const),
    );
    return new Map(paths);
  }

  /** A file's contents as the program would see them, if there is such a file. */
  read(path: string): Uint8Array | undefined {
    const [directory, name] = split(path);
    const inode = this.directory(directory).names.get(name);
    return inode?.read(0, inode.size);
  }

  /** Replaces a file's contents behind the program's back. */
  tamper(path: string, edit: (bytes: Uint8Array) => Uint8Array): void {
    const inode = this.inode(path);
    const bytes = edit(inode.read(0, inode.size));
    inode.change(0);
    inode.change(0, [bytes]);
    inode.beginSync()();
  }

  /** The disk as one process sees it. A sync under way dies with the process. */
  mount(process: SimProcess): FileSystem {
    return {
      open: (path, mode) => this.open(process, path, mode === "create"),
      list: (directory) => [...this.directory(directory).names.keys()],
      rename: (path, target) => {
        const [directory, from] = split(path);
        this.directory(directory).change({ inode: this.inode(path), from, to: split(target)[1] });
      },
      remove: (path) => {
        const [directory, from] = split(path);
        this.directory(directory).change({ inode: this.inode(path), from });
      },
      syncDirectory: (path, done) => this.sync(process, path, this.directory(path), done),
    };
  }

  private open(process: SimProcess, path: string, create: boolean): File {
    const [directory, name] = split(path);
    if (create && !this.directory(directory).names.has(name)) {
      this.directory(directory).change({ inode: new Inode(), to: name });
    }
    const inode = this.inode(path);
    if (create && inode.size > 0) inode.change(0);
    return {
      size: () => inode.size,
      read: (offset, length) => inode.read(offset, length),
      write: (offset, parts) => {
        const code = this.fault?.("write", path);
        if (!code) return inode.change(offset, parts);
        const whole = Buffer.concat(parts);
        inode.change(offset, [whole.subarray(0, this.random.below(whole.length))]);
        throw ioFailure("write", path, { code, message: code });
      },
      truncate: (size) => inode.change(size),
      sync: (done, undo) => this.sync(process, path, inode, done, undo),
      close: () => undefined,
    };
  }

  private sync(
    process: SimProcess,
    path: string,
    target: Inode | Directory,
    done: () => void,
    undo?: () => void,
  ): void {
    const code = this.fault?.("sync", path);
    const finish = target.beginSync();
    process.after(this.syncMs(), () => {
      if (code) {
        undo?.();
        throw ioFailure("sync", path, { code, message: code });
      }
      finish();
      done();
    });
  }

  private directory(path: string): Directory {
    let directory = this.directories.get(path);
    if (!directory) this.directories.set(path, (directory = new Directory()));
    return directory;
  }

  private inode(path: string): Inode {
    const [directory, name] = split(path);
    const inode = this.directory(directory).names.get(name);
    if (!inode) throw ioFailure("open", path, { code: "ENOENT", message: "ENOENT" });
    return inode;
  }
}
