import type { Range, Row } from "../../../core/rules/rows.js";
import type { StateView } from "../../../core/snapshot-store.js";
import { byKey, type Writes } from "./backend.js";

/** Scans `view` as if `layers`, oldest first, had been written to it. Reads the layers at once. */
export function mergedScan(
  view: StateView,
  layers: readonly Writes[],
  range: Range,
  done: (rows: Row[], more: boolean) => void,
): void {
  const inRange = new Map<string, Uint8Array | undefined>();
  for (const layer of layers) {
    layer.forEach((value, key) => {
      if (key >= range.start && key < range.end) inRange.set(key, value);
    });
  }
  const changes = [...inRange].sort(byKey);
  const deletions = changes.filter(([, value]) => value === undefined).length;
  const rows: Row[] = [];
  let bytes = 0;
  let next = 0;

  /** False if there is a row and no room for it. */
  const take = (key: string, value: Uint8Array | undefined): boolean => {
    if (value === undefined) return true;
    if (rows.length >= range.rowsMax || bytes >= range.bytesMax) return false;
    rows.push([key, value]);
    bytes += key.length + value.length;
    return true;
  };

  const takeChangesBefore = (end: string): boolean => {
    for (let change = changes[next]; change && change[0] < end; change = changes[++next]) {
      if (!take(...change)) return false;
    }
    return true;
  };

  const readFrom = (start: string): void => {
    const rowsMax = range.rowsMax - rows.length + deletions + 1;
    const page = { start, end: range.end, rowsMax, bytesMax: Math.max(1, range.bytesMax) };
    view.scan(page, (stored, more) => {
      for (const [key, value] of stored) {
        if (!takeChangesBefore(key)) return done(rows, true);
        if (!inRange.has(key) && !take(key, value)) return done(rows, true);
      }
      const last = stored.at(-1);
      if (more && last) readFrom(`${last[0]}\0`);
      else done(rows, !takeChangesBefore(range.end));
    });
  };
  readFrom(range.start);
}
