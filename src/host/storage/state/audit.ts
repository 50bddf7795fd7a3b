/** Reads a logged state through, at a start and again and again, so that damage is found early. */
import type { Row } from "../../../core/rules/rows.js";
import type { StateView } from "../../../core/snapshot-store.js";
import type { StorageError } from "../../../files/errors.js";
import type { Defer } from "../file-system.js";
import type { KeyCache } from "./key-cache.js";
import { PLACE_BYTES } from "./places.js";
import { addUp, APPLICATION_PART, LOG_PART, type Part, PARTS, type RowIndex } from "./row-index.js";
import type { WriteBehindState } from "./write-behind.js";

/** The pause after each page of the index, while the replica serves. */
const PAGE_REST_MS = 50;

export interface AuditParts {
  readonly store: Pick<WriteBehindState, "freeze">;
  readonly defer: Defer;
  indexDamage(detail: string): StorageError;
}

/** One pass over the index as it is at the call. It throws, from a callback, if a sum is wrong. */
export class IndexAudit {
  private expected: Int32Array | undefined;
  private readonly found = new Int32Array(PARTS.length);
  private paced = false;

  constructor(
    private readonly parts: AuditParts,
    private readonly index: RowIndex,
  ) {}

  /**
   * For a start: gives the log's own rows, and fills the cache. If that overflows, the rest is checked
   * while the replica serves, so that a start takes no longer for a larger state.
   */
  load(cache: KeyCache, loaded: (logRows: Row[]) => void): void {
    const logRows: Row[] = [];
    const visit = (part: Part, rows: Row[]): void => {
      if (part === LOG_PART) logRows.push(...rows);
      if (part !== APPLICATION_PART || this.paced) return;
      for (const [key, place] of rows) if (place.length === PLACE_BYTES) cache.swap(key, place);
      if (cache.complete || !this.expected) return;
      this.paced = true;
      loaded(logRows);
    };
    this.run(visit, () => {
      this.index.sums ??= this.found;
      if (!this.paced) loaded(logRows);
    });
  }

  check(done: () => void): void {
    this.paced = true;
    this.run(() => undefined, done);
  }

  private run(visit: (part: Part, rows: Row[]) => void, done: () => void): void {
    const { store, defer, indexDamage } = this.parts;
    const addUpEach = (view: StateView, [part, ...rest]: Part[]): void => {
      if (part === undefined) {
        view.close();
        return done();
      }
      const onPage = (rows: Row[], next: () => void): void => {
        visit(part, rows);
        if (this.paced) defer(PAGE_REST_MS, next);
        else next();
      };
      addUp(view, part, onPage, (sum) => {
        this.found[part] = sum;
        if (this.expected && this.expected[part] !== sum) {
          throw indexDamage("its rows do not add up to their checksum");
        }
        addUpEach(view, rest);
      });
    };
    store.freeze((view) => addUpEach(view, [0, LOG_PART, APPLICATION_PART]));
    // Freezing has ended the write in hand, and with that the sums.
    this.expected = this.index.sums?.slice();
  }
}
