#!/usr/bin/env node
import { ignoreStraySignals } from "./signals.js";

// Before the rest is loaded, which takes long enough for a signal to arrive.
ignoreStraySignals();
const { runProgram } = await import("./program.js");
await runProgram();
