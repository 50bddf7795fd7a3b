import { simulate as start } from "../../dist/tools/sim/simulation.js";
import { inject } from "./faults.js";

/** Starts a simulated cluster. Each fault that the test injects into it must fire before the test ends. */
export const simulate = (options) => start({ ...options, inject });
