// The text of docs/api.txt: each entry point's exports with their declared types, and each
// command's arguments and flags.
import { createProgram } from "../../dist/cli/program.js";
import { textOf } from "./surface.js";

const HEADING = `The public surface of destiny-bft. "npm run api" writes this file.
Removing or changing a line breaks users. Paths into dist/ are not public.`;

function libraryListing({ entries, hidden }) {
  const listed = new Map();
  const lines = entries.flatMap(({ specifier, exports }) => {
    const texts = exports.flatMap(({ name, symbol }) => {
      if (listed.has(symbol)) return `${name}: the same as in ${listed.get(symbol)}`;
      listed.set(symbol, specifier);
      const renamed = name === symbol.name ? [] : [`${name} is:`];
      return [...renamed, ...symbol.declarations.map(textOf)];
    });
    return [`\n== ${specifier}\n`, ...texts];
  });
  const texts = hidden.flatMap(({ declarations }) => declarations.map(textOf));
  return [...lines, "\n== Used above, and not exported\n", ...texts];
}

/** A command and all below it, each with the words that run it. */
export function* commandsOf(command, words = [command.name()]) {
  yield [words, command];
  for (const below of command.commands) yield* commandsOf(below, [...words, below.name()]);
}

function traitsOf({ mandatory, argChoices, defaultValue, envVar }) {
  return [
    mandatory && "required",
    argChoices?.join("|"),
    defaultValue !== undefined && `default ${JSON.stringify(defaultValue)}`,
    envVar && `env ${envVar}`,
  ].filter(Boolean);
}

function commandListing([words, { registeredArguments, options }]) {
  const operands = registeredArguments.map((operand) => {
    const name = operand.name() + (operand.variadic ? "..." : "");
    return operand.required ? `<${name}>` : `[${name}]`;
  });
  const flags = options.map((option) => ["", option.flags, ...traitsOf(option)].join("  "));
  return [[...words, ...operands].join(" "), ...flags.sort()];
}

export async function listingOf(surface) {
  const commands = [...commandsOf(await createProgram(() => true))].flatMap(commandListing);
  return [HEADING, ...libraryListing(surface), "\n== Commands\n", ...commands, ""].join("\n");
}
