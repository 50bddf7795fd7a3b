// A test's processes live for seconds, and V8 would spend a third of that compiling and collecting on
// other threads, for which no core is spare. These flags change only how soon it does so.
import { spawnSync } from "node:child_process";

const WANTED = ["--interrupt-budget=2000000", "--no-turbo-inlining", "--single-threaded-gc"];

/** Those that this version of Node knows. */
export function knownFlags() {
  return WANTED.filter((flag) => spawnSync(process.execPath, [flag, "--eval", ""]).status === 0);
}

/** Those that this process was given, for the processes that it starts. */
export const NODE_FLAGS = WANTED.filter((flag) => process.execArgv.includes(flag));
