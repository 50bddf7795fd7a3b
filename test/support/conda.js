// Programs from conda-forge, for the longer checks. They are kept in .builds/.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT } from "./cli.js";
import { which } from "./tools.js";

/** Gives the folder of the packages' programs. A finished installation of that name is reused. */
export function fromConda(name, packages) {
  const prefix = join(ROOT, ".builds", name);
  if (!existsSync(prefix)) install(prefix, packages);
  return join(prefix, "bin");
}

function install(prefix, packages) {
  if (!which("micromamba")) {
    throw new Error(
      `micromamba is not on PATH. It is needed to install ${packages.join(", ")} from conda-forge.`,
    );
  }
  console.error(`Installing ${packages.join(", ")} in ${prefix}`);
  mkdirSync(dirname(prefix), { recursive: true });
  const partial = mkdtempSync(`${prefix}-partial-`);
  try {
    const draft = join(partial, "prefix");
    const channel = ["--override-channels", "--channel", "conda-forge"];
    const args = ["create", "--quiet", "--yes", "--prefix", draft, ...channel, ...packages];
    execFileSync("micromamba", args, { stdio: ["ignore", 2, 2] });
    renameSync(draft, prefix);
  } finally {
    rmSync(partial, { recursive: true, force: true });
  }
}
