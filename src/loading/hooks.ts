/** Node's module hooks, which run on a thread of their own. `import-app.ts` registers them. */
import { readFileSync } from "node:fs";
import type { LoadHook, ResolveFnOutput, ResolveHook } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";
import type { MessagePort } from "node:worker_threads";
import { COPY, isShared, isPackage, PACKAGES_COPY } from "./copies.js";
import { isPackFile, isTypeScript } from "./source-kinds.js";

export interface HookData {
  /** Is told the path of each CommonJS file that a copy imports. Node caches those by path alone. */
  readonly commonJs: MessagePort;
}

let data: HookData | undefined;

export function initialize(given: HookData): void {
  data = given;
}

function pathOf(url: string | undefined): string | undefined {
  return url?.startsWith("file:") ? fileURLToPath(url) : undefined;
}

/** What a copy imports is part of that copy. */
function withinCopy(url: string, parentUrl: string): string {
  const path = pathOf(url);
  const parent = new URL(parentUrl).searchParams;
  const [own, packages] = [parent.get(COPY), parent.get(PACKAGES_COPY)];
  if (!path || own === null || packages === null || isShared(path)) return url;
  const marked = new URL(url);
  marked.searchParams.set(COPY, isPackage(path) ? packages : own);
  marked.searchParams.set(PACKAGES_COPY, packages);
  return marked.href;
}

export const resolve: ResolveHook = async (specifier, context, next) => {
  const { parentURL } = context;
  const importer = pathOf(parentURL);
  if (!importer || !parentURL) return next(specifier, context);
  let resolved: ResolveFnOutput;
  try {
    resolved = await next(specifier, context);
  } catch (error) {
    if (!isTypeScript(importer)) throw error;
    const path = await (await import("./typescript.js")).locate(specifier, importer);
    if (!path) throw error;
    resolved = await next(pathToFileURL(path).href, context);
  }
  // TypeScript imports JSON without saying so.
  if (isTypeScript(importer) && pathOf(resolved.url)?.endsWith(".json")) {
    resolved = { ...resolved, importAttributes: { type: "json" } };
  }
  return { ...resolved, url: withinCopy(resolved.url, parentURL) };
};

export const load: LoadHook = async (url, context, next) => {
  const path = pathOf(url);
  if (!path) return next(url, context);
  if (isPackFile(path)) return { format: "module", source: readFileSync(path), shortCircuit: true };
  if (isTypeScript(path)) {
    // A loader that the user has registered keeps its files.
    const theirs = await Promise.resolve(next(url, context)).catch(() => undefined);
    if (theirs?.format === "module" || theirs?.format === "commonjs") return theirs;
    const source = await (await import("./typescript.js")).compile(path);
    return { format: "module", source, shortCircuit: true };
  }
  const loaded = await next(url, context);
  if (loaded.format === "commonjs" && new URL(url).searchParams.has(COPY)) {
    data?.commonJs.postMessage(path);
  }
  return loaded;
};
