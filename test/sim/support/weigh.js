/** Roughly the bytes that a core holds, counted by walking it. The ports are the host's. */
export function weigh({ parts }) {
  const { clock, journal, state, snapshots } = parts.env;
  const seen = new Set([clock, journal, state, snapshots, parts]);
  let bytes = 0;
  for (const object of seen) {
    if (object !== parts && [clock, journal, state, snapshots].includes(object)) continue;
    if (ArrayBuffer.isView(object)) {
      bytes += object.length;
      continue;
    }
    const collection = object instanceof Map || object instanceof Set;
    for (const value of collection ? object.values() : Object.values(object)) {
      bytes += 16;
      if (typeof value === "object" && value !== null) seen.add(value);
    }
  }
  return bytes;
}
