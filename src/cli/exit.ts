/** How a command ends. An action throws, or sets `process.exitCode`; it does not call `exit`. */
import { CommanderError } from "commander";
import { OutcomeUnknownError } from "../client/errors.js";

export const EXIT = { done: 0, refused: 1, usage: 2, unknown: 3 } as const;

/** Flags or arguments that make no sense, whatever the cluster's state. */
export class UsageError extends Error {}

const BUG_TYPES = [TypeError, ReferenceError];

/** Prints what went wrong, and gives the exit code for it. */
export function exitCodeFor(error: unknown): number {
  // Commander has printed its own.
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.usage;
  let text = error instanceof Error ? error.message : String(error);
  if (error instanceof Error && BUG_TYPES.some((type) => error instanceof type)) {
    text = error.stack ?? text;
  }
  process.stderr.write(`error: ${text}\n`);
  if (error instanceof UsageError) {
    process.stderr.write("Add --help to see the usage and an example.\n");
    return EXIT.usage;
  }
  return error instanceof OutcomeUnknownError ? EXIT.unknown : EXIT.refused;
}

/** A reader that has seen enough, as `head` does, is no failure of ours. */
export function ignoreClosedPipes(): void {
  for (const stream of [process.stdout, process.stderr]) {
    stream.on("error", (error: NodeJS.ErrnoException) => {
      if (error.code === "EPIPE") return;
      if (stream === process.stdout) {
        process.stderr.write(`error: Cannot write to standard output: ${error.message}\n`);
      }
      process.exitCode ||= EXIT.refused;
    });
  }
}
