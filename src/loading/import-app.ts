/** Imports an application's module: JavaScript, TypeScript, or a pack under any name. */
import { register } from "node:module";
import { fileURLToPath } from "node:url";
import { MessageChannel, type MessagePort } from "node:worker_threads";
import type { HookData } from "./hooks.js";
import { isPackFile, isTypeScript } from "./source-kinds.js";

let port: MessagePort | undefined;

/** Hooks last as long as the process, and cost a thread. Gives the other end of `HookData`'s port. */
export function registerHooks(): MessagePort {
  if (port) return port;
  const { port1, port2 } = new MessageChannel();
  const data: HookData = { commonJs: port2 };
  register(new URL("hooks.js", import.meta.url), { data, transferList: [port2] });
  return (port = port1);
}

/** Gives what should be the application. The caller checks it. */
export async function importApp(url: URL): Promise<unknown> {
  const path = fileURLToPath(url);
  if (isTypeScript(path) || (!path.endsWith(".mjs") && isPackFile(path))) {
    try {
      registerHooks();
    } catch {
      // A sandbox that refuses hooks, as Jest does, has its own way to compile what it imports.
    }
  }
  const exported = (await import(url.href)) as { default?: { default?: unknown } };
  // TypeScript's CommonJS output puts the default export one level down.
  return exported.default?.default ?? exported.default;
}
