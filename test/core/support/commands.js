import { CommandRunner } from "../../../dist/core/rules/command-runner.js";
import { CONSTANTS } from "../../../dist/core/rules/constants.js";
import { WriteSet } from "../../../dist/core/rules/write-set.js";

const CALLER = { client: "", role: "writer", height: 1, sequence: 1 };

/** Runs one command on an empty store, and gives its result's bytes. */
export function runCommand(execute, { version, command = new Uint8Array(0) }) {
  const runner = new CommandRunner(CONSTANTS[version], new WriteSet(CONSTANTS[version], new Map()));
  for (;;) {
    const outcome = runner.runApplication({ execute }, command, CALLER);
    if (outcome.kind !== "needs-range") return outcome.result;
    runner.supply(outcome.range, [], false);
  }
}
