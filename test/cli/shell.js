// Runs the command line from a shell, for what only a shell can set up.
import { join } from "node:path";
import { shellWord } from "../../dist/cli/output.js";
import { execute, ROOT } from "../support/cli.js";
import { NODE_FLAGS } from "../support/node-flags.js";

export const DESTINY = [process.execPath, ...NODE_FLAGS, join(ROOT, "dist/cli/main.js")];

const PRELUDE = `destiny() { ${DESTINY.map(shellWord).join(" ")} "$@"; }\n`;

export const shell = (script, options) => execute(["sh", "-c", PRELUDE + script], options);

/** As `shell`, on a terminal that `script` of util-linux makes. All that it shows is `stdout`. */
export function onTerminal(script, options) {
  const command = ["script", "--quiet", "--return", "--command", PRELUDE + script, "/dev/null"];
  return execute(command, { ...options, env: { ...options.env, SHELL: "/bin/sh" } });
}
