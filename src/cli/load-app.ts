import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { kvApp } from "../apps/kv/app.js";
import { type Application, defineApp } from "../core/application.js";

function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

function adviceFor(module: string, error: unknown): string {
  if (/\.[cm]?ts$/.test(module)) return "Compile it with tsc, and give --app the .js file";
  if (/import statement outside a module|token 'export'/.test(messageOf(error))) {
    return 'Rename it to end in .mjs, or set "type": "module" in package.json';
  }
  if (/Cannot find package 'destiny-bft'/.test(messageOf(error))) {
    return "Install destiny-bft in its folder, or in one above it";
  }
  return `Mend it until "node ${module}" runs`;
}

/** The application that `--app MODULE` names, or without it the built-in store. */
export async function loadApp(module: string | undefined): Promise<Application> {
  if (module === undefined) return kvApp;
  const path = resolve(module);
  if (!existsSync(path)) {
    throw new Error(`There is no file ${path}. Give --app the path of a JavaScript module`);
  }
  let exported: { default?: unknown };
  try {
    exported = (await import(pathToFileURL(path).href)) as { default?: unknown };
  } catch (error) {
    const advice = adviceFor(module, error);
    throw new Error(`Cannot load ${module}: ${messageOf(error)}. ${advice}`, { cause: error });
  }
  // TypeScript's CommonJS output puts the default export one level down.
  const app = (exported.default as { default?: unknown } | undefined)?.default ?? exported.default;
  try {
    return defineApp(app as Application);
  } catch (error) {
    const advice = "It must end with: export default defineApp({ name, version, execute })";
    throw new Error(`${module}: ${messageOf(error)}. ${advice}`, { cause: error });
  }
}
