/** Parsers and flags that several commands share. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { PROOF_KINDS } from "../formats/proof-kind.js";

export function examples(command: Command, ...lines: string[]): Command {
  const heading = lines.length === 1 ? "Example" : "Examples";
  return command.addHelpText("after", `\n${heading}:\n  ${lines.join("\n  ")}`);
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text) ? Number(text) : NaN;
    if (value >= least && value <= most) return value;
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

/** What is enough depends on the protocol, so `chooseProtocol` checks the range. */
export function replicaCount(text: string): number {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a whole number, such as 3.");
}

export function seconds(text: string): number {
  const value = /^\d*\.?\d+$/.test(text) ? Number(text) : NaN;
  if (value > 0) return value;
  throw new InvalidArgumentError("Give a number of seconds above 0, such as 5 or 0.5.");
}

export function dirOption(): Option {
  return new Option("--dir <dir>", "the cluster's directory")
    .env("DESTINY_DIR")
    .default(".destiny");
}

export function appOption(): Option {
  const help = "the application: JavaScript, TypeScript or a pack (default: the key-value store)";
  return new Option("--app <module>", help);
}

export function proofOption(help: string): Option {
  return new Option("--proof <kind>", help).choices(PROOF_KINDS);
}

export interface ClientFlags {
  readonly dir: string;
  readonly cluster?: string;
  readonly key?: string;
  readonly json?: boolean;
  /** In seconds. */
  readonly timeout: number;
}

/** The flags of every command that talks to a cluster. */
export function clientFlags(command: Command, timeoutSeconds = 10): Command {
  return command
    .addOption(dirOption())
    .option("--cluster <file>", "the cluster file (default: DIR/cluster.json)")
    .option("--key <file>", "the client's key file (default: DIR/client.key)")
    .option("--json", "print JSON")
    .option("--timeout <seconds>", "how long to wait", seconds, timeoutSeconds);
}
