// Lists the public surface of the built package: each entry point's exports with their declared
// types, and each command's arguments and flags. `npm run api` writes the listing to docs/api.txt,
// and a test fails while the two differ.
import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import ts from "typescript";
import { createProgram } from "../dist/cli/program.js";

const pathOf = (relative) => fileURLToPath(new URL(`../${relative}`, import.meta.url));
export const LISTING = pathOf("docs/api.txt");
const HEADING = `The public surface of destiny-bft. "npm run api" writes this file.
Removing or changing a line breaks users. Paths into dist/ are not public.`;

const printer = ts.createPrinter({ removeComments: true });

function textOf(declaration) {
  const node = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration;
  return printer
    .printNode(ts.EmitHint.Unspecified, node, node.getSourceFile())
    .replace(/^(export )?(declare )?/, "")
    .replace(/^ +(#private|private .*);\n/gm, "");
}

/** The declarations of this package that `node` names. */
function* referencesOf(node, resolve) {
  const name = node.typeName ?? node.exprName ?? node.qualifier;
  const base = ts.isExpressionWithTypeArguments(node) ? node.expression : undefined;
  const symbol = (name ?? base) && resolve(name ?? base);
  if (symbol?.declarations && !(symbol.flags & ts.SymbolFlags.TypeParameter)) yield symbol;
  const children = [];
  node.forEachChild((child) => void children.push(child));
  for (const child of children) yield* referencesOf(child, resolve);
}

/** Otherwise users' builds would depend on their settings for Node's types, or on a library's. */
function requireSelfContained({ fileName, text }) {
  const outside = ts.preProcessFile(text).importedFiles.find((to) => !to.fileName.startsWith("."));
  if (!outside) return;
  throw new Error(
    `The public types reach ${outside.fileName} through ${fileName}. ` +
      "Mark what users do not need as @internal, or move it",
  );
}

function libraryListing() {
  const { name, exports } = JSON.parse(readFileSync(pathOf("package.json"), "utf8"));
  const entries = Object.entries(exports).filter(([, { types }]) => types);
  const options = { module: ts.ModuleKind.NodeNext, noLib: true, types: [] };
  const host = ts.createCompilerHost(options);
  host.fileExists = (path) => path.startsWith(pathOf("dist")) && ts.sys.fileExists(path);
  const roots = entries.map(([, { types }]) => pathOf(types));
  const program = ts.createProgram(roots, options, host);
  program.getSourceFiles().forEach(requireSelfContained);
  const checker = program.getTypeChecker();
  const original = (symbol) =>
    symbol?.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const resolve = (node) => original(checker.getSymbolAtLocation(node));
  const byName = (a, b) => (a.name < b.name ? -1 : 1);

  const listed = new Map();
  const lines = entries.flatMap(([path], i) => {
    const entry = name + path.slice(1);
    const module = checker.getSymbolAtLocation(program.getSourceFile(roots[i]));
    const texts = checker
      .getExportsOfModule(module)
      .sort(byName)
      .flatMap((exported) => {
        const symbol = original(exported);
        if (listed.has(symbol)) return `${exported.name}: the same as in ${listed.get(symbol)}`;
        listed.set(symbol, entry);
        const renamed = exported.name === symbol.name ? [] : [`${exported.name} is:`];
        return [...renamed, ...symbol.declarations.map(textOf)];
      });
    return [`\n== ${entry}\n`, ...texts];
  });

  const reached = new Set(listed.keys());
  for (const { declarations } of reached) {
    for (const node of declarations) for (const s of referencesOf(node, resolve)) reached.add(s);
  }
  const hidden = [...reached].filter((symbol) => !listed.has(symbol)).sort(byName);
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

export async function listApi() {
  const commands = [...commandsOf(await createProgram(() => true))].flatMap(commandListing);
  return [HEADING, ...libraryListing(), "\n== Commands\n", ...commands, ""].join("\n");
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(LISTING, await listApi());
