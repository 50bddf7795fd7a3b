// ESLint rules that hold src/ to its architecture. Imports of types count, as do dynamic ones.
import { existsSync, readFileSync, statSync } from "node:fs";
import { posix, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";
import ts from "typescript";
import { APPLICATIONS, LAYERS } from "./layers.js";

const SRC = fileURLToPath(new URL("../../src/", import.meta.url));
const MAY_IMPORT = {
  ...Object.fromEntries(Object.entries(LAYERS).map(([name, to]) => [name, [...to, "formats/"]])),
  ...APPLICATIONS,
};

/** A module is named by its path in src/, with no extension. */
const moduleOf = (filename) => relative(SRC, filename).replaceAll(sep, "/").replace(/\.ts$/, "");
const isIn = (module, name) => (name.endsWith("/") ? module.startsWith(name) : module === name);

function importsOf(module, text) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith("."))
    .map(({ fileName, pos }) => ({
      to: posix.join(posix.dirname(module), fileName).replace(/\.js$/, ""),
      pos,
    }));
}

const onDisk = new Map();

function storedImportsOf(module) {
  const path = `${SRC}${module}.ts`;
  if (!existsSync(path)) return [];
  const { mtimeMs } = statSync(path);
  if (onDisk.get(module)?.mtimeMs !== mtimeMs) {
    onDisk.set(module, { mtimeMs, imports: importsOf(module, readFileSync(path, "utf8")) });
  }
  return onDisk.get(module).imports;
}

/** The shortest chain of imports from one module to another, if there is one. */
function pathBetween(from, goal) {
  const paths = new Map([[from, [from]]]);
  for (const [module, path] of paths) {
    if (module === goal) return path;
    for (const { to } of storedImportsOf(module)) if (!paths.has(to)) paths.set(to, [...path, to]);
  }
  return undefined;
}

/** A rule that reports each import of which `problemOf` has something to say. */
function importRule(problemOf) {
  const create = ({ filename, sourceCode, report }) => ({
    Program() {
      const module = moduleOf(filename);
      for (const { to, pos } of importsOf(module, sourceCode.text)) {
        const message = problemOf(module, to);
        if (message) report({ loc: sourceCode.getLocFromIndex(pos), message });
      }
    },
  });
  return { meta: { type: "problem" }, create };
}

function layerProblem(module, to) {
  const [layer] = Object.keys(MAY_IMPORT)
    .filter((name) => isIn(module, name))
    .sort((a, b) => b.length - a.length);
  if (!layer) return `${module} is in no layer. Give it one in scripts/lint/layers.js.`;
  if ([layer, ...MAY_IMPORT[layer]].some((name) => isIn(to, name))) return undefined;
  return `${layer} may not import ${to}. See scripts/lint/layers.js.`;
}

function cycleProblem(module, to) {
  const path = pathBetween(to, module);
  return path && `Import cycle: ${[module, ...path].join(" > ")}`;
}

export default {
  rules: { layers: importRule(layerProblem), "no-cycle": importRule(cycleProblem) },
};
