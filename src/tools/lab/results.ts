/** results.json: every outcome so far, with all that is needed to resume or to draw the report. */
import * as z from "zod/mini";
import { type Case, caseKey, caseSchema, type Measurement, measurementSchema } from "./case.js";
import { calibrationSchema } from "./model/costs.js";

export const RESULTS_FORMAT = { format: "destiny-lab-results", version: 2 } as const;

const runSchema = z.discriminatedUnion("status", [
  z.strictObject({
    case: caseSchema,
    status: z.literal("simulated"),
    measurement: measurementSchema,
    /** What simulating it took. The peak is that of a process which may have run others before. */
    host: z.strictObject({ cpuSeconds: z.number(), peakMemoryMb: z.number() }),
  }),
  z.strictObject({ case: caseSchema, status: z.literal("failed"), reason: z.string() }),
]);

export const resultsSchema = z.strictObject({
  /** The release whose code was simulated. */
  release: z.string(),
  /** Absent if there are only cases of the user's own. */
  suite: z.optional(z.enum(["full", "quick"])),
  calibration: calibrationSchema,
  runs: z.array(runSchema),
});

export type Run = z.infer<typeof runSchema>;
export type Results = z.infer<typeof resultsSchema>;

export type Lookup = (lab: Case) => Measurement | undefined;

const keys = new WeakMap<Run, string>();

/** A full run looks each key up some thousand times. */
function keyOf(run: Run): string {
  const key = keys.get(run) ?? caseKey(run.case);
  keys.set(run, key);
  return key;
}

/** Of the runs that there are now. */
export function lookupIn({ runs }: Results): Lookup {
  const simulated = runs.filter((run) => run.status === "simulated");
  const byKey = new Map(simulated.map((run) => [keyOf(run), run.measurement]));
  return (lab) => byKey.get(caseKey(lab));
}

/** Replaces any earlier outcome of the same case. */
export function record(results: Results, run: Run): void {
  results.runs = [...results.runs.filter((other) => keyOf(other) !== keyOf(run)), run];
}
