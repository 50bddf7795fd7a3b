/** A replica's `data/`: its marker, its parts, and replacing them for a rejoin. */
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import * as z from "zod/mini";
import { syncDirectory } from "../../files/directory-sync.js";
import { attempt } from "../../files/errors.js";
import { lockNew, lockToWrite } from "./data-lock.js";
import { damaged, mismatch, missing, tooNew } from "./errors.js";
import {
  checkDirectory,
  checkLink,
  handOver,
  hasCode,
  lookAt,
  type Owner,
  ownerToServe,
} from "./permissions.js";

const VERSION = 1;
export const MARKER_NAME = "format.json";
const PARTS = ["log", "state", "snapshots"] as const;
/** The marker is the first to go and the last to come, so half a move leaves no usable directory. */
const CONTENTS = [MARKER_NAME, ...PARTS];
/** Within the directory, and so on its volume: the one that is being made to replace it. */
const INCOMING_NAME = "incoming.tmp";

const markerSchema = z.object({
  version: z.number(),
  /** Recorded at the first start, once the parts have their files. */
  owner: z.optional(z.object({ cluster: z.string(), application: z.string() })),
  /** Set from an operator's rejoin until the log has taken it over. */
  rejoin: z.boolean(),
  /** Set while a restore writes a new cluster's first state. */
  seeding: z.optional(z.boolean()),
  /** The state is a log that a restore began, so no journal leads to it from nothing. */
  seeded: z.optional(z.boolean()),
});

export type Marker = z.infer<typeof markerSchema>;

export function writeMarker(directory: string, marker: Marker): void {
  const path = join(directory, MARKER_NAME);
  attempt("write", path, () => {
    const draft = `${path}.tmp`;
    fs.rmSync(draft, { force: true });
    fs.writeFileSync(draft, `${JSON.stringify(marker, null, 2)}\n`, { flag: "wx", flush: true });
    handOver(draft, ownerToServe(directory));
    fs.renameSync(draft, path);
  });
  syncDirectory(directory);
}

/** Reads the marker, and checks that every part is there. */
export function readMarker(directory: string): Marker {
  const path = join(directory, MARKER_NAME);
  for (const needed of [directory, path]) if (!lookAt(needed)) throw missing(needed);
  const text = attempt("read", path, () => fs.readFileSync(path, "utf8"));
  let json: { version?: unknown } | null;
  try {
    json = JSON.parse(text) as typeof json;
  } catch {
    throw damaged(path, "it is not JSON");
  }
  const version = json?.version;
  if (typeof version === "number" && version > VERSION) throw tooNew(path, version, VERSION);
  const marker = markerSchema.safeParse(json);
  if (!marker.success) throw damaged(path, "a field is missing or wrong");
  for (const part of PARTS.map((name) => join(directory, name))) {
    if (!lookAt(part)) throw missing(part);
    checkDirectory(part, "read");
  }
  return marker.data;
}

export function checkCluster(directory: string, { owner }: Marker, cluster: string): void {
  if (!owner || owner.cluster === cluster) return;
  throw mismatch(
    directory,
    `belongs to the cluster with fingerprint ${owner.cluster}, but the cluster file has ` +
      `${cluster}. Put back the cluster file that this replica ran with.`,
  );
}

export function checkSeeded(directory: string, { seeding }: Marker): void {
  if (!seeding) return;
  throw mismatch(
    directory,
    'was being restored, and that did not finish. Run its "destiny restore" again.',
  );
}

/** Makes an empty data directory. Refuses one that holds anything but what a volume has anyway. */
export function createDataDirectory(directory: string, { rejoin = false } = {}): void {
  attempt("create", directory, () => {
    fs.mkdirSync(directory, { recursive: true, mode: 0o700 });
    if (fs.readdirSync(directory).some((name) => !/^(lost\+found|old-\d+)$/.test(name))) {
      throw mismatch(directory, "already holds data. Choose another directory.");
    }
    for (const part of PARTS) fs.mkdirSync(join(directory, part), { mode: 0o700 });
  });
  syncDirectory(directory);
  writeMarker(directory, { version: VERSION, rejoin });
  syncDirectory(dirname(resolve(directory)));
}

/**
 * Takes the lock, and gives the function that releases it. What root has made in the directory by
 * then goes to the replica's user.
 */
export function lockDataDirectory(directory: string): () => void {
  checkDirectory(directory, "write");
  for (const part of ["", ...PARTS]) checkLink(resolve(directory, part));
  const unlock = lockToWrite(directory);
  const giveBack = (): void => {
    try {
      const owner = ownerToServe(directory);
      for (const name of CONTENTS) handOver(join(directory, name), owner);
    } finally {
      unlock();
    }
  };
  try {
    removeIncoming(directory);
    return giveBack;
  } catch (error) {
    unlock();
    throw error;
  }
}

function removeIncoming(directory: string): void {
  const path = join(directory, INCOMING_NAME);
  attempt("remove", path, () => fs.rmSync(path, { recursive: true, force: true }));
}

/**
 * An empty data directory whose first start is a rejoin, made ready beside the present contents.
 * They stay as they are until `commit`. Call `close` in any case.
 */
export class Replacement {
  readonly path: string;
  private readonly directory: string;
  private readonly owner: Owner | undefined;
  private readonly unlocks: (() => void)[] = [];

  constructor(directory: string) {
    this.directory = resolve(directory);
    this.path = join(this.directory, INCOMING_NAME);
    this.owner = ownerToServe(this.directory);
    makeIfGone(this.directory, this.owner);
    this.unlocks.push(lockDataDirectory(this.directory));
    try {
      createDataDirectory(this.path, { rejoin: true });
      this.unlocks.push(lockNew(this.path));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Gives the path of what was set aside, if anything was. */
  commit(): string | undefined {
    const { directory, path } = this;
    handOver(path, this.owner);
    const aside = attempt("replace", directory, () => {
      const names = fs.readdirSync(directory);
      const present = CONTENTS.filter((name) => names.includes(name));
      const beside = unusedPath(`${directory}.old-`);
      if (present.length > 0 && renameUnlessVolume(directory, beside)) {
        fs.renameSync(join(beside, INCOMING_NAME), directory);
        return beside;
      }
      const within = present.length > 0 ? unusedPath(join(directory, "old-")) : undefined;
      if (within) {
        fs.mkdirSync(within, { mode: 0o700 });
        handOver(within, this.owner);
        move(present, directory, within);
      }
      move(CONTENTS.toReversed(), path, directory);
      return within;
    });
    if (aside === undefined || dirname(aside) !== directory) syncDirectory(dirname(directory));
    return aside;
  }

  close(): void {
    try {
      removeIncoming(this.directory);
    } finally {
      for (const unlock of this.unlocks.splice(0).reverse()) unlock();
    }
  }
}

/** Sets aside whatever is left of a data directory, and gives where, if there was anything. */
export function prepareRejoin(directory: string): string | undefined {
  const replacement = new Replacement(directory);
  try {
    return replacement.commit();
  } finally {
    replacement.close();
  }
}

function makeIfGone(directory: string, owner: Owner | undefined): void {
  const found = lookAt(directory);
  if (found?.isDirectory()) return;
  if (found || fs.lstatSync(directory, { throwIfNoEntry: false })) {
    const problem = found
      ? "is not a directory. Move it away"
      : `is a link to ${fs.readlinkSync(directory)}, which is not there. Mount or create that`;
    throw mismatch(directory, `${problem}, then try again.`);
  }
  attempt("create", directory, () => fs.mkdirSync(directory, { mode: 0o700 }));
  handOver(directory, owner);
}

function move(names: readonly string[], from: string, to: string): void {
  for (const name of names) {
    fs.renameSync(join(from, name), join(to, name));
    syncDirectory(to);
    syncDirectory(from);
  }
}

function unusedPath(prefix: string): string {
  let number = 1;
  while (fs.lstatSync(`${prefix}${number}`, { throwIfNoEntry: false })) number++;
  return `${prefix}${number}`;
}

/**
 * A mount point cannot be renamed, nor can what lies in a read-only directory. Renaming a link would
 * put the new data on another disk.
 */
function renameUnlessVolume(directory: string, to: string): boolean {
  if (fs.lstatSync(directory).isSymbolicLink()) return false;
  try {
    fs.renameSync(directory, to);
    return true;
  } catch (error) {
    if (hasCode(error, "EBUSY", "EXDEV", "EROFS", "EACCES", "EPERM")) return false;
    throw error;
  }
}
