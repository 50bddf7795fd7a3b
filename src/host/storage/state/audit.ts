/** Reads a logged state's index through, at a start and again and again, so that damage is found early. */
import type { Row } from "../../../core/rules/rows.js";
import type { StateView } from "../../../core/snapshot-store.js";
import type { StorageError } from "../../../files/errors.js";
import { addUp, type Part, PARTS, type RowIndex } from "./row-index.js";
import type { WriteBehindState } from "./write-behind.js";

export interface Audit {
  readonly store: Pick<WriteBehindState, "freeze">;
  readonly index: RowIndex;
  indexDamage(detail: string): StorageError;
  /** Is given each page, and the step that goes on. */
  onPage(part: Part, rows: Row[], next: () => void): void;
}

/**
 * One pass over the index as it is at the call. It throws, from a callback, if a sum is wrong. An index
 * that has just been built has no sums yet, and is given those that are found.
 */
export function audit({ store, index, indexDamage, onPage }: Audit, done: () => void): void {
  const found = new Int32Array(PARTS.length);
  const addUpEach = (view: StateView, [part, ...rest]: readonly Part[]): void => {
    if (part === undefined) {
      view.close();
      index.sums ??= found;
      return done();
    }
    const visit = (rows: Row[], next: () => void): void => onPage(part, rows, next);
    addUp(view, part, visit, (sum) => {
      if (expected && expected[part] !== sum) {
        throw indexDamage("its rows do not add up to their checksum");
      }
      found[part] = sum;
      addUpEach(view, rest);
    });
  };
  store.freeze((view) => addUpEach(view, PARTS));
  // Freezing has ended the write in hand, and with that the sums.
  const expected = index.sums?.slice();
}
