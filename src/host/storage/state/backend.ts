import type { StagedState, StateView } from "../../../core/snapshot-store.js";

/** Undefined deletes. */
export type Writes = ReadonlyMap<string, Uint8Array | undefined>;

/** Of two for one key, the later wins. It may be gone through more than once. */
export type WriteList = Iterable<readonly [string, Uint8Array | undefined]>;
export type StagedWrites = StagedState<WriteList>;

/** A class, since V8 compiles a generator that is a closure again for each new one. */
export class Joined implements WriteList {
  constructor(readonly parts: readonly WriteList[]) {}

  *[Symbol.iterator](): Iterator<readonly [string, Uint8Array | undefined]> {
    for (const part of this.parts) yield* part;
  }
}

/** A durable ordered map. Callbacks run later, never from within the call that took them. */
export interface StateBackend {
  get(key: string): Uint8Array | undefined;
  /** All or nothing, and durable at `done`. One at a time. */
  write(writes: WriteList, done: () => void): void;
  /** The rows from `start` to before `end`, as they are now. */
  view(start: string, end: string): StateView;
  stage(done: (staged: StagedWrites) => void): void;
}

export function byKey(a: readonly [string, unknown], b: readonly [string, unknown]): number {
  return a[0] < b[0] ? -1 : 1;
}
