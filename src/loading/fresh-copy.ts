/** Evaluates an application's module again, with all that it imports, as a restart would. */
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { receiveMessageOnPort } from "node:worker_threads";
import { COPY, isPackage, isShared, PACKAGES_COPY } from "./copies.js";
import { importApp, registerHooks } from "./import-app.js";
import { isPackFile } from "./source-kinds.js";

/** Changes the process in some way, and gives the function that changes it back. */
export type Setting = () => () => void;

/**
 * Node never frees a module, and a package can have megabytes of them. So packages are loaded again
 * for this many copies of an application, and after that whenever their count has doubled.
 */
const COPIES_WITH_PACKAGES = 8;
/** Names the global through which a copy's first and last modules call back. */
const BRACKET = "destiny-bft.bracket";

const { cache } = createRequire(import.meta.url);
/** The CommonJS files that any copy has imported. */
const commonJs = new Set<string>();
/** By the application's URL. `packages` is the number of the last copy that loaded them. */
const histories = new Map<string, { copies: number; packages: number }>();
let serial = 0;
let turn: Promise<unknown> = Promise.resolve();

/** Whether the hooks have named a CommonJS file that was not known. */
function learnCommonJs(): boolean {
  const known = commonJs.size;
  const port = registerHooks();
  for (let got; (got = receiveMessageOnPort(port));) commonJs.add(got.message as string);
  return commonJs.size > known;
}

/** Hides CommonJS modules from `require`, and gives the function that puts them back. */
function hideCommonJs(withPackages: boolean): () => void {
  const hidden = new Map<string, NodeJS.Module>();
  // A set's iterator also visits what is added on the way.
  const paths = new Set(commonJs);
  for (const path of paths) {
    const module = cache[path];
    if (!module || isShared(path) || (isPackage(path) && !withPackages)) continue;
    hidden.set(path, module);
    for (const child of module.children) paths.add(child.filename);
    Reflect.deleteProperty(cache, path);
  }
  return () => {
    for (const [path, module] of hidden) cache[path] = module;
  };
}

function moduleOf(source: string): string {
  return `data:text/javascript,${encodeURIComponent(source)}`;
}

/**
 * Node reads modules over many turns of the event loop, and then evaluates them in one. A module
 * before them and one after confine the setting to that turn, so that no other test sees it.
 */
async function evaluate(url: URL, setting: Setting): Promise<void> {
  let undo: (() => void) | undefined;
  const bracket = {
    open: () => (undo = setting()),
    close() {
      undo?.();
      undo = undefined;
    },
  };
  const call = (name: string): string =>
    moduleOf(`globalThis[Symbol.for("${BRACKET}")]?.${name}(${serial})`);
  const imports = [call("open"), url.href, call("close")];
  Reflect.set(globalThis, Symbol.for(BRACKET), bracket);
  try {
    await import(moduleOf(imports.map((each) => `import ${JSON.stringify(each)};`).join("")));
  } finally {
    bracket.close();
    Reflect.deleteProperty(globalThis, Symbol.for(BRACKET));
  }
}

async function copyOf(module: URL, setting: Setting): Promise<unknown> {
  const history = histories.get(module.href) ?? { copies: 0, packages: 0 };
  histories.set(module.href, history);
  const copies = ++history.copies;
  const withPackages = copies <= COPIES_WITH_PACKAGES || Number.isInteger(Math.log2(copies));
  serial++;
  if (withPackages) history.packages = serial;
  const url = new URL(module);
  // A pack holds its packages.
  url.searchParams.set(COPY, String(isPackFile(fileURLToPath(url)) ? history.packages : serial));
  url.searchParams.set(PACKAGES_COPY, String(history.packages));
  const restore = hideCommonJs(withPackages);
  try {
    await evaluate(url, setting);
    return await importApp(url);
  } finally {
    restore();
  }
}

/** Gives what should be the application. Its modules are evaluated under `setting`. */
export function importFreshCopy(module: URL, setting: Setting): Promise<unknown> {
  registerHooks();
  const copy = turn.then(async () => {
    const first = await copyOf(module, setting);
    // A CommonJS file that was not known was not hidden, so that copy had the old instance of it.
    return learnCommonJs() ? copyOf(module, setting) : first;
  });
  turn = copy.catch(() => undefined);
  return copy;
}
