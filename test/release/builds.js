// A build of Destiny as its users have it: the command and the library.
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { execute, succeeds } from "../support/cli.js";

/** `root` is the folder that holds `dist`. */
export async function loadBuild(name, root) {
  const cli = join(root, "dist/cli/main.js");
  return {
    name,
    cli,
    library: await import(pathToFileURL(join(root, "dist/index.js"))),
    /** Runs `destiny ...args`, which must succeed. */
    run: (...args) => succeeds(execute([process.execPath, cli, ...args])),
  };
}
