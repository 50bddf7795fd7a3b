// The text of docs/api.md: each export's declaration, with the source's comments as prose.
import { readFileSync } from "node:fs";
import { format, resolveConfig } from "prettier";
import ts from "typescript";
import { textOf } from "./surface.js";

const HEADING = `# API reference

\`npm run api\` writes this page from the comments in the source. [The client library](client.md) and
[Writing an application](applications.md) are the guides. Paths into \`dist/\` are not public.`;

const oneLine = (comment) => comment.replace(/\s*\n\s*(\* )?/g, " ").trim();
const code = (text) => `\`${text}\``;

function commentOf(node) {
  const block = ts.getJSDocCommentsAndTags(node).findLast(ts.isJSDoc);
  return oneLine(ts.getTextOfJSDocComment(block?.comment) ?? "");
}

function isPrivate(member) {
  const marked = ts.getCombinedModifierFlags(member) & ts.ModifierFlags.Private;
  return marked || (member.name && ts.isPrivateIdentifier(member.name));
}

/** Each `[path, node]` of the members within a declaration. A function's comment covers its types. */
function* membersOf(node, prefix = "") {
  if (ts.isFunctionLike(node)) return;
  const children = [];
  node.forEachChild((child) => void children.push(child));
  for (const child of children) {
    if (!ts.isTypeElement(child) && !ts.isClassElement(child)) {
      yield* membersOf(child, prefix);
    } else if (!isPrivate(child)) {
      const name = ts.isConstructorDeclaration(child) ? "constructor" : child.name?.getText();
      const path = prefix + (name ?? child.getText());
      yield [path, child];
      yield* membersOf(child, `${path}.`);
    }
  }
}

/** A member that several branches of a union have needs a comment in one of them. */
function describe({ declarations }) {
  const proseOf = (nodes) => nodes.map(commentOf).filter(Boolean).join(" ");
  const members = new Map();
  for (const [path, node] of declarations.flatMap((declaration) => [...membersOf(declaration)])) {
    members.set(path, [...(members.get(path) ?? []), node]);
  }
  return {
    prose: proseOf(declarations),
    members: [...members].map(([path, nodes]) => ({ path, prose: proseOf(nodes) })),
  };
}

/** The names of the exports and members that have no comment. */
export function uncommented({ entries, hidden }) {
  const exported = entries.flatMap(({ exports }) => exports.map(({ symbol }) => symbol));
  return [...new Set([...exported, ...hidden])].flatMap((symbol) => {
    const { prose, members } = describe(symbol);
    const bare = members.filter((member) => !member.prose);
    return [...(prose ? [] : [symbol.name]), ...bare.map(({ path }) => `${symbol.name}.${path}`)];
  });
}

function sectionOf(name, symbol) {
  const { prose, members } = describe(symbol);
  return [
    `### ${code(name)}`,
    prose,
    ["```ts", ...symbol.declarations.map(textOf), "```"].join("\n"),
    members.map((member) => `- ${code(member.path)}: ${member.prose}`).join("\n"),
  ];
}

/** The comment that the entry point's source begins with, less its own name. */
function introductionOf({ specifier, source }) {
  const comment = /^\/\*\*([^]*?)\*\//.exec(readFileSync(source, "utf8"));
  if (!comment) throw new Error(`${source} must begin with a comment that says what it is for`);
  const text = oneLine(comment[1]).replace(`${code(specifier)}: `, "");
  return text[0].toUpperCase() + text.slice(1);
}

export async function referenceOf({ entries: [root, ...narrow], hidden }) {
  const homes = new Map();
  // The root comes last, so that an export is described under the entry point meant for it.
  const sections = [...narrow, root].flatMap((entry) => {
    const fresh = entry.exports.filter(({ symbol }) => !homes.has(symbol));
    const repeated = [...new Set(homes.values())].flatMap((home) => {
      const same = entry.exports.filter(({ symbol }) => homes.get(symbol) === home);
      const names = same.map(({ name }) => code(name)).join(", ");
      return names ? `The same as in ${code(home)}: ${names}.` : [];
    });
    for (const { symbol } of fresh) homes.set(symbol, entry.specifier);
    const isValue = ({ symbol }) => symbol.flags & ts.SymbolFlags.Value;
    const ordered = [...fresh.filter(isValue), ...fresh.filter((one) => !isValue(one))];
    return [
      `## ${code(entry.specifier)}`,
      introductionOf(entry),
      ...repeated,
      ...ordered.flatMap(({ name, symbol }) => sectionOf(name, symbol)),
    ];
  });
  const rest = hidden.flatMap((symbol) => sectionOf(symbol.name, symbol));
  const page = [HEADING, ...sections, "## Used above, and not exported", ...rest].join("\n\n");
  return format(page, { ...(await resolveConfig(import.meta.url)), parser: "markdown" });
}
