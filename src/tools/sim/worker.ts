/** A thread of a campaign. */
import { parentPort } from "node:worker_threads";
import type { Case } from "./plan.js";
import { runSeed } from "./run-seed.js";

parentPort?.on("message", (which: Case) => parentPort?.postMessage(runSeed(which)));
