import type { Defer } from "../file-system.js";
import type { LoggedState } from "./logged-state.js";
import type { SegmentFiles } from "./segments.js";

export interface ScrubTuning {
  /** The pause after each segment: in the first pass after a start, and in later ones. */
  readonly firstPassMs: number;
  readonly laterPassMs: number;
  /** The pause between two readings of the index. */
  readonly auditMs: number;
}

/** Has another thread check a segment first. */
export type Screen = (hash: Uint8Array, done: (passed: boolean) => void) => void;

/** A segment of 1 MiB takes about a millisecond, so later passes cost a fifth of a percent of a core. */
const DEFAULT_TUNING: ScrubTuning = { firstPassMs: 20, laterPassMs: 500, auditMs: 600_000 };

/** Reads all of a state for as long as the replica runs, so that damage is found before it is needed. */
export function scrub(
  state: LoggedState,
  files: SegmentFiles,
  defer: Defer,
  tuning: Partial<ScrubTuning> = {},
  screen?: Screen,
): void {
  const { firstPassMs, laterPassMs, auditMs } = { ...DEFAULT_TUNING, ...tuning };
  let left = state.hashes();
  let restMs = firstPassMs;
  const readNext = (): void => {
    if (left.length === 0) [left, restMs] = [state.hashes(), laterPassMs];
    const hash = left.pop();
    const goOn = (passed: boolean): void => {
      if (hash && !passed) files.readChunk(hash);
      defer(restMs, readNext);
    };
    if (hash && screen) screen(hash, goOn);
    else goOn(false);
  };
  const auditLater = (): void => defer(auditMs, () => state.audit(auditLater));
  defer(restMs, readNext);
  auditLater();
}
