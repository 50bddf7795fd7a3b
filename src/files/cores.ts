/** How many cores this process may keep busy. Node 20 counts them without a container's quota. */
import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { posix } from "node:path";

/** Gives a file's text, or nothing if it cannot be read. */
type Read = (path: string) => string;

function readText(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** The two versions of control groups. A host may mount both. */
const HIERARCHIES = [
  {
    membership: /^0::(.*)$/m,
    fileSystem: /^cgroup2 /,
    quotaFiles: ["cpu.max"],
  },
  {
    membership: /^\d+:(?:[^:\n]*,)?cpu(?:,[^:\n]*)?:(.*)$/m,
    fileSystem: /^cgroup \S* (?:\S*,)?cpu(?:,|$)/,
    quotaFiles: ["cpu.cfs_quota_us", "cpu.cfs_period_us"],
  },
];

/** The kernel writes a space in a mount's path as \040. */
function unescaped(path: string): string {
  return path.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(parseInt(code, 8)));
}

/** The directories of a group and of those above it, as far up as its mounts show. */
function* directoriesOf(group: string, fileSystem: RegExp, mounts: string): Generator<string> {
  for (const line of mounts.split("\n")) {
    const [place = "", kind = ""] = line.split(" - ");
    const [root, mountPoint] = place.split(" ").slice(3, 5).map(unescaped);
    if (root === undefined || mountPoint === undefined || !fileSystem.test(kind)) continue;
    const names = posix.relative(root, group).split("/");
    if (names[0] === "..") continue;
    for (let depth = names.length; depth >= 0; depth--) {
      yield posix.join(mountPoint, ...names.slice(0, depth));
    }
  }
}

/** The CPU quotas that bind this process, in cores. */
function* quotas(read: Read): Generator<number> {
  const groups = read("/proc/self/cgroup");
  const mounts = read("/proc/self/mountinfo");
  for (const { membership, fileSystem, quotaFiles } of HIERARCHIES) {
    const group = membership.exec(groups)?.[1];
    if (group === undefined) continue;
    for (const directory of directoriesOf(group, fileSystem, mounts)) {
      const text = quotaFiles.map((file) => read(posix.join(directory, file)).trim()).join(" ");
      // A group without a quota has "max" or -1 in its place.
      const match = /^([1-9]\d*) ([1-9]\d*)$/.exec(text);
      if (match) yield Number(match[1]) / Number(match[2]);
    }
  }
}

/** At least one. Part of a core does not count, since a thread there would have all throttled. */
export function usableCores(read: Read = readText, cores = availableParallelism()): number {
  return Math.max(1, Math.floor(Math.min(cores, ...quotas(read))));
}
