import type { Row } from "../../../core/rules/rows.js";
import type { StateView } from "../../../core/snapshot-store.js";
import type { Defer } from "../file-system.js";
import { byKey, type StagedWrites, type StateBackend, type WriteList } from "./backend.js";

/**
 * `rows` stands for the disk. It changes only when a write finishes, so a host that drops deferred
 * events and keeps `rows` has simulated a crash.
 */
export class MemoryBackend implements StateBackend {
  constructor(
    private readonly defer: Defer,
    readonly rows = new Map<string, Uint8Array>(),
    private readonly writeMs = 0,
  ) {}

  get(key: string): Uint8Array | undefined {
    return this.rows.get(key);
  }

  write(writes: WriteList, done: () => void): void {
    this.defer(this.writeMs, () => {
      for (const [key, value] of writes) {
        if (value) this.rows.set(key, value);
        else this.rows.delete(key);
      }
      done();
    });
  }

  view(first: string, limit: string): StateView {
    const sorted: Row[] = [];
    for (const row of this.rows) if (row[0] >= first && row[0] < limit) sorted.push(row);
    sorted.sort(byKey);
    return {
      scan: ({ start, end, rowsMax, bytesMax }, done) => {
        const rows: Row[] = [];
        let bytes = 0;
        let at = firstAtOrAfter(sorted, start);
        let row = sorted[at];
        while (row && row[0] < end && rows.length < rowsMax && bytes < bytesMax) {
          rows.push(row);
          bytes += row[0].length + row[1].length;
          row = sorted[++at];
        }
        const more = row !== undefined && row[0] < end;
        this.defer(0, () => done(rows, more));
      },
      close: () => void (sorted.length = 0),
    };
  }

  stage(done: (staged: StagedWrites) => void): void {
    const staged = new MemoryBackend(this.defer, new Map(), this.writeMs);
    this.defer(0, () =>
      done({
        write: (rows, written) => staged.write(new Map(rows), written),
        abort: (aborted) => this.defer(0, aborted),
        commit: (committed) =>
          this.defer(this.writeMs, () => {
            this.rows.clear();
            for (const [key, value] of staged.rows) this.rows.set(key, value);
            committed();
          }),
      }),
    );
  }
}

function firstAtOrAfter(sorted: readonly Row[], key: string): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as Row)[0] < key) low = middle + 1;
    else high = middle;
  }
  return low;
}
