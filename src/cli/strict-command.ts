/**
 * Commander, for arguments that scripts make from data: none is taken for a request for help, none is
 * used as a path unless it can be one, and none that may be a secret is repeated in an error.
 */
import { existsSync } from "node:fs";
import { Command, type ErrorOptions, type ParseOptionsResult } from "commander";
import { isFileText } from "../formats/secrets.js";
import { UsageError } from "./exit.js";

const HELP = ["-h", "--help"];
const VERSION = ["-V", "--version"];
const DASH_ADVICE = 'Put "--" before an argument that begins with "-"';
/** A flag or an argument takes a path if its placeholder says so. */
const PATH_PLACEHOLDER = /<([a-z]+-)?(file|dir|folder|module|entry)>/;

/** Commander's messages quote what they refuse. Only what has the form of a flag or command stays. */
function withoutInput(message: string): string {
  return message
    .replace(/^(error: option '[^']+') (?:argument|value) '[^]*' is invalid\./, "$1 is invalid.")
    .replace(
      /^error: command-argument value '[^]*' is invalid for (argument '[^']+')/,
      "error: $1 is invalid",
    )
    .replace(/^error: unknown command '(?![a-z-]{1,16}'(\n\(Did|$))[^]*'/, "error: unknown command")
    .replace(/^error: unknown option '([^]*)'/, (_, word: string) => {
      const flag = /^(-[a-zA-Z]|--[a-z][a-z-]{0,19})(=|$)/.exec(word)?.[1];
      if (flag === undefined) return `error: unknown option. ${DASH_ADVICE}`;
      return `error: unknown option '${flag}${flag === word ? "" : "=..."}'`;
    });
}

/** `help` says whether "-" has a meaning. */
function checkPath(name: string, path: unknown, help: string): void {
  if (typeof path !== "string") return;
  if (path === "") throw new UsageError(`${name} is empty. Give a path`);
  if (path === "-" && !help.includes('"-"')) {
    throw new UsageError(`${name} cannot be "-". Give a path`);
  }
  if (existsSync(path)) return;
  if (isFileText(path)) throw new UsageError(`${name} was given a file's text. Give its path`);
  if (name.startsWith("--") && path.startsWith("--")) {
    throw new UsageError(`${name} needs a path, and is followed by another flag`);
  }
}

export function checkPaths(command: Command): void {
  for (const option of command.options) {
    if (!PATH_PLACEHOLDER.test(option.flags)) continue;
    const key = option.attributeName();
    const name = command.getOptionValueSource(key) === "env" ? option.envVar : option.long;
    checkPath(name ?? option.flags, command.getOptionValue(key), option.description);
  }
  for (const [i, argument] of command.registeredArguments.entries()) {
    const name = `<${argument.name()}>`;
    if (PATH_PLACEHOLDER.test(name)) checkPath(name, command.args[i], argument.description);
  }
}

export class StrictCommand extends Command {
  override createCommand(name?: string): Command {
    return new StrictCommand(name);
  }

  override error(message: string, options?: ErrorOptions): never {
    return super.error(withoutInput(message), options);
  }

  /** Help and the version exit with 0, which must not be mistaken for work that was done. */
  override parseOptions(args: string[]): ParseOptionsResult {
    const [first = ""] = this.parent ? [] : args;
    if (/^-V./.test(first) || (VERSION.includes(first) && args.length > 1)) {
      throw new UsageError("-V and --version take nothing else");
    }
    const { operands, unknown } = super.parseOptions(args);
    const others = unknown.filter((word) => !HELP.includes(word));
    if (this.commands.length > 0 || others.length === unknown.length) return { operands, unknown };
    if (others[0]?.startsWith("-")) return { operands, unknown: others };
    if (this.registeredArguments.length === 0 || args.length === 1) return { operands, unknown };
    this.configureOutput().writeErr?.(`Nothing was done. ${DASH_ADVICE}.\n\n`);
    return this.help({ error: true });
  }
}
