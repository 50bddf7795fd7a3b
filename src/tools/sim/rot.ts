/** Bits that change on a disk, behind the back of a replica whose state is a log. */
import { segmentPaths } from "./checkers/stored-state.js";
import type { SimHost } from "./host.js";
import type { Random } from "./random.js";

/** The row of an index that holds its checksums. It is empty for a moment after an installation. */
const SUMS_ROW = "\x03";

function flipped(bytes: Uint8Array, at: number, random: Random): Uint8Array {
  return Uint8Array.from(bytes, (byte, i) => (i === at ? byte ^ (1 << random.below(8)) : byte));
}

/** Flips one bit in a segment's file. False if there is none. */
export function rotSegment(host: SimHost, random: Random): boolean {
  const paths = segmentPaths(host.database).filter((path) => host.disk.read(path));
  if (paths.length === 0) return false;
  host.damaged = true;
  host.disk.tamper(random.pick(paths), (bytes) =>
    flipped(bytes, random.below(bytes.length), random),
  );
  return true;
}

/**
 * Flips one bit in the last byte of a row of the index. False if there is none. No result can come of
 * that byte unchecked, so the replica does not count among the f. Of a row's place one could, until
 * the next audit.
 */
export function rotIndex(host: SimHost, random: Random): boolean {
  const { config, database } = host;
  if (config.version === 1 || !database.get(SUMS_ROW)?.length) return false;
  const [key, value] = random.pick([...database]);
  host.indexDamaged = true;
  database.set(key, flipped(value, value.length - 1, random));
  return true;
}
