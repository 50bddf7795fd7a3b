/** Measures the model's costs on this machine, with the code that ships. */
import type { Calibration, Linear } from "../model/costs.js";
import { fit, type Fitted } from "./fit.js";
import { measurePrimitives } from "./primitives.js";
import { type LoadName, LOADS, observe, type Observed } from "./processes.js";

/** Of each load's two warm-ups, and of its measurement. The compiler needs about this long. */
const SECONDS = 12;

export interface Calibrating {
  readonly signal?: AbortSignal | undefined;
  note(text: string): void;
}

/** Where threads cannot be told apart, the usual costs follow this machine's speed at like work. */
function scaled(usual: Calibration, measured: Calibration): Fitted {
  const factor = (measured.encode.ms + measured.decode.ms) / (usual.encode.ms + usual.decode.ms);
  const line = ({ ms, msPerByte }: Linear): Linear => ({
    ms: factor * ms,
    msPerByte: factor * msPerByte,
  });
  return {
    put: line(usual.put),
    putPool: line(usual.putPool),
    requestMs: factor * usual.requestMs,
    requestPoolMs: factor * usual.requestPoolMs,
    coordinatorMs: factor * usual.coordinatorMs,
    batchMs: factor * usual.batchMs,
    blockMs: factor * usual.blockMs,
  };
}

function rounded(costs: Calibration): Calibration {
  const round = (name: string, value: unknown): unknown =>
    typeof value === "number" && name !== "shares"
      ? Number(Math.max(0, value).toPrecision(3))
      : value;
  return JSON.parse(JSON.stringify(costs, round)) as Calibration;
}

export async function calibrate(
  usual: Calibration,
  { signal, note }: Calibrating,
): Promise<Calibration> {
  note("Timing signatures, hashes and messages.");
  const measured = { ...usual, ...(await measurePrimitives(usual, signal)) };
  if (process.platform !== "linux") {
    note(
      "Only Linux shows what each thread spends, so the costs of puts and blocks are estimated.",
    );
    return rounded({ ...measured, ...scaled(usual, measured) });
  }
  const seen: [string, Observed][] = [];
  const names = Object.keys(LOADS) as LoadName[];
  for (const name of names) {
    note(`Loading three real replicas, ${seen.length + 1} of ${names.length}.`);
    seen.push([name, await observe(name, SECONDS, signal)]);
  }
  return rounded({
    ...measured,
    ...fit(measured, Object.fromEntries(seen) as Record<LoadName, Observed>),
  });
}
