// Reads what a built package exports, from the type declarations of its entry points.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";

const printer = ts.createPrinter({ removeComments: true });

/** A declaration as users see it, without comments. */
export function textOf(declaration) {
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

/**
 * Gives the `entries` in the order of package.json, each with its exports by name, and the `hidden`
 * symbols that those use and no entry exports.
 */
export function readSurface(root) {
  const { name, exports } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  const typed = Object.entries(exports).filter(([, { types }]) => types);
  const options = { module: ts.ModuleKind.NodeNext, noLib: true, types: [] };
  const host = ts.createCompilerHost(options);
  host.fileExists = (path) => path.startsWith(join(root, "dist")) && ts.sys.fileExists(path);
  const roots = typed.map(([, { types }]) => join(root, types));
  const program = ts.createProgram(roots, options, host);
  program.getSourceFiles().forEach(requireSelfContained);
  const checker = program.getTypeChecker();
  const original = (symbol) =>
    symbol?.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const resolve = (node) => original(checker.getSymbolAtLocation(node));
  const byName = (a, b) => (a.name < b.name ? -1 : 1);

  const entries = typed.map(([path, { types }], i) => ({
    specifier: name + path.slice(1),
    source: join(root, types.replace(/dist\/(.*)\.d\.ts$/, "src/$1.ts")),
    exports: checker
      .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(roots[i])))
      .sort(byName)
      .map((exported) => ({ name: exported.name, symbol: original(exported) })),
  }));

  const exported = new Set(entries.flatMap((entry) => entry.exports.map(({ symbol }) => symbol)));
  const reached = new Set(exported);
  for (const { declarations } of reached) {
    for (const node of declarations) for (const s of referencesOf(node, resolve)) reached.add(s);
  }
  return { entries, hidden: [...reached].filter((symbol) => !exported.has(symbol)).sort(byName) };
}
