/** Loads a pack that has no file yet, and so can reach no package, and says what it holds. */
import { parentPort, workerData } from "node:worker_threads";
import { type Application, defineApp } from "../../core/application.js";
import type { TrialOutcome } from "./trial.js";

const source = Buffer.from(workerData as string).toString("base64");
const exported = (await import(`data:text/javascript;base64,${source}`)) as { default: unknown };
let outcome: TrialOutcome;
try {
  const { name, version } = defineApp(exported.default as Application);
  outcome = { name, version };
} catch (error) {
  outcome = { fault: (error as Error).message };
}
parentPort?.postMessage(outcome);
