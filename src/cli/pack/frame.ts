/** The code that a pack has around the application's own. A change here changes every hash. */
import { hash } from "node:crypto";
import { PACK_HEADER } from "../../loading/source-kinds.js";

/** The name under which the wrapper imports the application's module. */
export const ENTRY = "destiny:entry";

/**
 * Marks the application for `packOf`. The mark is not enumerable and the object is frozen, so code
 * that wraps or changes the application does not pass for the pack.
 */
export const ENTRY_WRAPPER = `
import * as entry from "${ENTRY}";
export * from "${ENTRY}";
const app = entry.default?.default ?? entry.default;
export default typeof app?.execute !== "function" ? app : Object.freeze(Object.defineProperty(
  { ...app, name: app.name, version: app.version, execute: app.execute.bind(app) },
  Symbol.for("destiny-bft.pack"),
  { value: destinyPackHash },
));
`;

const REQUIRE = `function require(name) {
  const found = process.getBuiltinModule(name);
  if (found) return found;
  throw Object.assign(new Error(\`The pack has no module "\${name}"\`), { code: "MODULE_NOT_FOUND" });
}
`;

/**
 * A pack hashes its own file as it loads, so one that was edited has another hash. It looks for its
 * body's hash there, in case another pack has replaced the file since Node read it.
 */
export function framePack(body: string): string {
  return `${PACK_HEADER}
// Replicas compare the SHA-256 of this file. To change it, change its sources and pack them again.
${REQUIRE}const destinyPackHash = (() => {
  const bytes = require("node:fs").readFileSync(require("node:url").fileURLToPath(import.meta.url));
  if (!bytes.includes("${hash("sha256", body)}")) {
    throw new Error("The pack's file was replaced while it was being loaded");
  }
  return require("node:crypto").hash("sha256", bytes);
})();
${body}`;
}

/** The pack as it runs before it has a file. */
export function frameTrial(body: string): string {
  return `${REQUIRE}const destinyPackHash = undefined;\n${body}`;
}
