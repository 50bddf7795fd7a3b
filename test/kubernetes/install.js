// Kubernetes' own programs, from conda-forge. They are kept in .builds/.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT } from "../support/cli.js";
import { which } from "../support/tools.js";

const VERSION = "1.34.3";
const PACKAGES = ["etcd=3.4", `kubernetes-server=${VERSION}`, `kubernetes-client=${VERSION}`];
const PREFIX = join(ROOT, ".builds", `kubernetes-${VERSION}`);

export const pathOf = (program) => join(PREFIX, "bin", program);

/** A finished installation is reused. */
export function install() {
  if (existsSync(PREFIX)) return;
  if (!which("micromamba")) {
    throw new Error(
      `micromamba is not on PATH. It is needed to install ${PACKAGES.join(", ")} from conda-forge.`,
    );
  }
  console.error(`Installing ${PACKAGES.join(", ")} in ${PREFIX}`);
  mkdirSync(dirname(PREFIX), { recursive: true });
  const partial = mkdtempSync(`${PREFIX}-partial-`);
  try {
    const prefix = join(partial, "prefix");
    const channel = ["--override-channels", "--channel", "conda-forge"];
    const args = ["create", "--quiet", "--yes", "--prefix", prefix, ...channel, ...PACKAGES];
    execFileSync("micromamba", args, { stdio: ["ignore", 2, 2] });
    renameSync(prefix, PREFIX);
  } finally {
    rmSync(partial, { recursive: true, force: true });
  }
}
