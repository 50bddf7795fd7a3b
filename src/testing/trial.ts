/** One run of one command on the engine's own command runner, and what can differ between runs. */
import type { Application, CommandContext } from "../core/application.js";
import { CommandRunner } from "../core/rules/command-runner.js";
import { CONSTANTS } from "../core/rules/constants.js";
import type { Range, Row } from "../core/rules/rows.js";
import { type Writes, WriteSet } from "../core/rules/write-set.js";
import { equalBytes } from "../formats/bytes.js";
import { NEWEST_VERSION } from "../formats/cluster/configuration.js";
import { watchAmbient } from "./ambient.js";

/** The state as it was before some command. */
export interface StateView {
  get(key: string): Uint8Array | undefined;
  keys(): Iterable<string>;
}

export interface Step {
  readonly command: Uint8Array;
  readonly context: Omit<CommandContext, "store">;
  readonly state: StateView;
}

export interface Trial {
  readonly result: Uint8Array;
  readonly failed: boolean;
  readonly writes: Writes;
  readonly cost: number;
  /** What the application threw, which a real cluster reduces to a message. */
  readonly thrown: unknown;
  /** Something that it did and no application may. */
  readonly offence: string | undefined;
}

function scan(state: StateView, { start, end, rowsMax, bytesMax }: Range): [Row[], boolean] {
  const rows: Row[] = [];
  let bytes = 0;
  for (const key of [...state.keys()].filter((each) => each >= start && each < end).sort()) {
    const value = state.get(key);
    if (!value) continue;
    if (rows.length >= rowsMax || bytes >= bytesMax) return [rows, true];
    rows.push([key, value]);
    bytes += key.length + value.length;
  }
  return [rows, false];
}

export function runTrial(app: Application, { command, context, state }: Step): Trial {
  const constants = CONSTANTS[NEWEST_VERSION];
  const writeSet = new WriteSet(constants, state);
  const runner = new CommandRunner(constants, writeSet);
  let thrown: unknown;
  const watched: Application = {
    ...app,
    execute(...args) {
      thrown = undefined;
      try {
        return app.execute(...args);
      } catch (error) {
        thrown = error;
        throw error;
      }
    },
  };
  const { value: outcome, called } = watchAmbient(() => {
    for (;;) {
      const attempt = runner.runApplication(watched, command, context);
      if (attempt.kind !== "needs-range") return attempt;
      runner.supply(attempt.range, ...scan(state, attempt.range));
    }
  });
  const offence = called && `it called ${called}`;
  return {
    result: outcome.result,
    failed: outcome.kind === "failed",
    writes: writeSet.allWrites(),
    cost: writeSet.meter.spent,
    thrown,
    offence,
  };
}

/** The order of writes counts too, because the replicas' digest depends on it. */
export function differenceOf(first: Trial, second: Trial): string | undefined {
  if (first.failed !== second.failed || !equalBytes(first.result, second.result)) {
    return "gave another result";
  }
  const others = [...second.writes];
  const same = [...first.writes].every(([key, value], i) => {
    const [otherKey, other] = others[i] ?? [];
    return key === otherKey && (value === other || equalBytes(value, other));
  });
  if (!same || first.writes.size !== others.length) return "made other writes";
  // What a command costs is replicated state.
  return first.cost === second.cost ? undefined : "made other calls to the store";
}
