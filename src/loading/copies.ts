/** How a fresh copy of an application is told from others. Node evaluates a module once per URL. */
import { sep } from "node:path";
import { fileURLToPath } from "node:url";

/** In a module's URL: the copy that it belongs to, and the copy of packages that it imports. */
export const COPY = "destiny-copy";
export const PACKAGES_COPY = "destiny-packages";

const ENGINE = fileURLToPath(new URL("..", import.meta.url));
/** `decodeMessage` works only with schemas that use its own copy of this library. */
const PROTOBUF = ["", "@bufbuild", "protobuf", ""].join(sep);

/** Whether every copy uses the one instance of a module. An addon loads once in a process. */
export function isShared(path: string): boolean {
  return path.startsWith(ENGINE) || path.includes(PROTOBUF) || path.endsWith(".node");
}

export function isPackage(path: string): boolean {
  return path.includes(`${sep}node_modules${sep}`);
}
