/** How a command ends. An action throws, or sets `process.exitCode`; it does not call `exit`. */
import { existsSync, writeFileSync } from "node:fs";
import { Socket } from "node:net";
import type { Writable } from "node:stream";
import { CommanderError } from "commander";
import { OutcomeUnknownError } from "../client/errors.js";
import { conceal } from "../formats/secrets.js";
import { notify } from "./output.js";

export const EXIT = { done: 0, refused: 1, usage: 2, unknown: 3, unreported: 4 } as const;

export const USAGE_ADVICE = "Add --help to see the usage and an example.";

/** Flags or arguments that make no sense, whatever the cluster's state. */
export class UsageError extends Error {}

const BUG_TYPES = [TypeError, ReferenceError];
/** A message may hold only part of an argument, or hold it inside a longer path. */
const OVERLAP_CHARS = 32;

/** Hides what could be a key, if it came from an argument that is not the path of something. */
function withoutSecrets(message: string): string {
  const given = [...process.argv.slice(2), process.env["DESTINY_DIR"] ?? ""]
    .map((word) => word.replace(/^--[\w-]+=/, ""))
    .filter((word) => conceal(word) !== word && !existsSync(word));
  return conceal(message, (run) => {
    for (let at = 0; at + OVERLAP_CHARS <= run.length; at++) {
      const part = run.slice(at, at + OVERLAP_CHARS);
      const spelt = (word: string): boolean => word.toLowerCase().includes(part.toLowerCase());
      if (given.some(spelt)) return true;
    }
    return false;
  });
}

export function printError(message: string): void {
  notify(`error: ${withoutSecrets(message)}`);
}

/** Prints what went wrong, and sets the exit code for it. */
export function fail(error: unknown): void {
  if (error instanceof CommanderError) {
    // Commander has printed its own, or the help that was asked for.
    if (error.exitCode !== 0) process.exitCode = EXIT.usage;
    return;
  }
  let text = error instanceof Error ? error.message : String(error);
  if (error instanceof Error && BUG_TYPES.some((type) => error instanceof type)) {
    text = error.stack ?? text;
  }
  printError(error instanceof UsageError ? `${text}\n${USAGE_ADVICE}` : text);
  if (error instanceof UsageError) process.exitCode = EXIT.usage;
  else process.exitCode = error instanceof OutcomeUnknownError ? EXIT.unknown : EXIT.refused;
}

/** Part of the report is lost. The command goes on, and if it then fails, that decides the code. */
export function failToReport(message: string): void {
  printError(message);
  process.exitCode ||= EXIT.unreported;
}

/** Sees to it that output which did not arrive is never taken for success, nor for a refusal. */
export function watchOutput(): void {
  const stdout: Writable = process.stdout;
  if (!(stdout instanceof Socket)) {
    // Node writes to a file once, and does not look at how much of it a filling disk has taken.
    stdout._write = (chunk: Buffer, _encoding, done) => {
      try {
        writeFileSync(1, chunk);
      } catch (error) {
        return done(error as Error);
      }
      done();
    };
  }
  let reported = false;
  stdout.on("error", ({ code, message }: NodeJS.ErrnoException) => {
    // A reader that has seen enough, as `head` does, is no failure of ours.
    if (code === "EPIPE" || reported) return;
    reported = true;
    failToReport(`Cannot write to standard output: ${message}. What the command did stays done`);
  });
  // There is nowhere left to say it, and no result is lost.
  process.stderr.on("error", () => {});
}
