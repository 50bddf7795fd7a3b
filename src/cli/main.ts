#!/usr/bin/env node
import { unsupportedNode } from "../files/node-version.js";
import { ignoreStraySignals } from "./signals.js";

// Before the rest is loaded, which takes long enough for a signal to arrive.
ignoreStraySignals();
// Some commands work there all the same. The others fail as they load, in Node's own words.
const advice = unsupportedNode();
if (advice !== undefined) console.error(`warning: ${advice}`);
const { runProgram } = await import("./program.js");
await runProgram();
