// Finds the constants of built modules, and the edits that change each by the least amount.
//
// A number is mutated if it is a module's constant, or a property of an object literal that is one.
// Text is mutated there too, and wherever it has a control character or is hashed as a tag.
import { relative } from "node:path";
import ts from "typescript";

/** Functions whose text arguments enter a hash or a signature. */
const TAG_TAKERS = new Set(["packFields", "signedBytes", "clientBytes"]);

const isText = (node) => ts.isStringLiteral(node) || ts.isTemplateLiteralToken(node);

/** Each `{ name, node }` that a constant's value consists of. */
function* partsOf(name, node) {
  if (ts.isCallExpression(node) && node.expression.getText() === "Object.freeze") {
    yield* partsOf(name, node.arguments[0]);
  } else if (ts.isObjectLiteralExpression(node)) {
    for (const property of node.properties) {
      const value = ts.isShorthandPropertyAssignment(property) ? property : property.initializer;
      if (value) yield* partsOf(`${name}.${property.name.getText()}`, value);
    }
  } else {
    yield { name, node };
  }
}

function* constantsOf(source) {
  for (const { declarationList } of source.statements.filter(ts.isVariableStatement)) {
    if (!(declarationList.flags & ts.NodeFlags.Const)) continue;
    for (const { name, initializer } of declarationList.declarations) {
      if (ts.isIdentifier(name)) yield* partsOf(name.text, initializer);
    }
  }
}

function isTag(node) {
  if (!isText(node)) return false;
  const call = ts.findAncestor(node.parent, (n) => !ts.isTemplateExpression(n));
  const hashed = ts.isCallExpression(call) && TAG_TAKERS.has(call.expression.getText());
  return hashed || /[^\P{Cc}\n]/u.test(node.text);
}

/** A tag is named by the function that holds it. */
function* tagsOf(node) {
  const holder = isTag(node) && ts.findAncestor(node, (n) => ts.isFunctionLike(n) && n.name);
  if (isTag(node)) yield { name: holder?.name.getText() ?? "module", node };
  for (const child of node.getChildren()) yield* tagsOf(child);
}

function* numberEdits(checker, { name, node }) {
  const shorthand = ts.isShorthandPropertyAssignment(node);
  const { flags } = checker.getTypeAtLocation(shorthand ? node.name : node);
  if (!(flags & (ts.TypeFlags.NumberLike | ts.TypeFlags.BigIntLike))) return;
  const suffix = flags & ts.TypeFlags.BigIntLike ? "n" : "";
  const key = shorthand ? `${node.getText()}: ` : "";
  for (const change of ["+1", "-1"]) {
    yield { name, change, node, text: `${key}(${node.getText()}) ${change}${suffix}` };
  }
}

/** Puts the next character in the place of the last. */
function* textEdits({ name, node }) {
  if (node.text === "") return;
  const last = String.fromCharCode(node.text.charCodeAt(node.text.length - 1) + 1);
  const changed = JSON.stringify(node.text.slice(0, -1) + last);
  const written = node.getText();
  const closing = ts.isTemplateHead(node) || ts.isTemplateMiddle(node) ? "${" : written.at(-1);
  const text = written[0] + changed.slice(1, -1) + closing;
  yield { name, change: `${JSON.stringify(node.text)} to ${changed}`, node, text };
}

function editsOf(checker, source) {
  const constants = [...constantsOf(source)];
  const tags = [...tagsOf(source)].filter(
    (tag) => !constants.some(({ node }) => node === tag.node),
  );
  return [...constants, ...tags].flatMap((found) => [
    ...(isText(found.node) ? textEdits(found) : numberEdits(checker, found)),
  ]);
}

/** Each mutant has the whole mutated `source` of the module at `path`. */
export function discoverMutants(dist, paths) {
  const options = { allowJs: true, types: [], module: ts.ModuleKind.NodeNext };
  const program = ts.createProgram(paths, options);
  const checker = program.getTypeChecker();
  return paths.flatMap((path) => {
    const file = program.getSourceFile(path);
    if (!file) throw new Error(`${path} is missing. Correct the list in targets.js.`);
    return editsOf(checker, file).map(({ name, change, node, text }) => {
      const { line, character } = file.getLineAndCharacterOfPosition(node.getStart());
      const source = file.text.slice(0, node.getStart()) + text + file.text.slice(node.end);
      const id = `${relative(dist, path)}:${line + 1}:${character + 1} ${name} ${change}`;
      return { id, name, change, path, source };
    });
  });
}
