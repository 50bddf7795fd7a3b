import { existsSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { kvApp } from "../apps/kv/app.js";
import { type Application, defineApp } from "../core/application.js";
import { conceal } from "../formats/secrets.js";
import { importApp } from "../loading/import-app.js";
import { isTypeScript } from "../loading/source-kinds.js";

export const EXPORT_ADVICE =
  "It must end with: export default defineApp({ name, version, execute })";

/** Gives the absolute path of a file that a user has named. */
export function findModule(module: string, advice: string): string {
  const path = resolve(module);
  if (!existsSync(path)) {
    const shown = conceal(module) === module ? path : conceal(module);
    throw new Error(`There is no file ${shown}. ${advice}`);
  }
  if (statSync(path).isDirectory()) throw new Error(`${path} is a directory. ${advice}`);
  return path;
}

/** The file may be a key that was named by mistake, and an error may quote from it. */
function messageOf(error: unknown): string {
  return conceal(error instanceof Error ? error.message : String(error));
}

function adviceFor(module: string, error: unknown): string {
  if (/import statement outside a module|token 'export'/.test(messageOf(error))) {
    return 'Rename it to end in .mjs, or set "type": "module" in package.json';
  }
  if (/Cannot find package 'destiny-bft'/.test(messageOf(error))) {
    return 'Install destiny-bft in its folder, or in one above it, or use "destiny app pack"';
  }
  if (/Unknown file extension "\.[cm]?ts"/.test(messageOf(error))) {
    return "To import TypeScript, the file that --app names must be TypeScript too";
  }
  if (isTypeScript(module)) return "Mend it, and try again";
  return `Mend it until "node ${module}" runs`;
}

/** The application that `--app MODULE` names, or without it the built-in store. */
export async function loadApp(module: string | undefined): Promise<Application> {
  if (module === undefined) return kvApp;
  const path = findModule(module, "Give --app the path of a module or of a pack");
  let app: unknown;
  try {
    app = await importApp(pathToFileURL(path));
  } catch (error) {
    const advice = adviceFor(module, error);
    throw new Error(`Cannot load ${module}: ${messageOf(error)}. ${advice}`, { cause: error });
  }
  try {
    return defineApp(app as Application);
  } catch (error) {
    throw new Error(`${module}: ${messageOf(error)}. ${EXPORT_ADVICE}`, { cause: error });
  }
}
