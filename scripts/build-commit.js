// Builds any commit of this repository beside the checkout, so that the two can be compared.
// `node scripts/build-commit.js [COMMIT]` prints the folder. The default is the last release.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

/** The commit that released version 1 of every format. */
export const RELEASE = "1682921";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const BUILDS = join(ROOT, ".builds");

function resolveCommit(name) {
  try {
    const args = ["rev-parse", "--verify", "--quiet", "--end-of-options", `${name}^{commit}`];
    return execFileSync("git", args, { cwd: ROOT, encoding: "utf8" }).trim();
  } catch {
    throw new Error(
      `Git knows no commit ${JSON.stringify(name)} here. ` +
        'This needs a clone with its history: in a shallow one, run "git fetch --unshallow".',
    );
  }
}

/** Gives the folder of the built commit, with its own dependencies. A finished build is reused. */
export function buildCommit(name = RELEASE) {
  const commit = resolveCommit(name);
  const built = join(BUILDS, commit);
  if (existsSync(built)) return built;
  console.error(`Building ${commit.slice(0, 7)} in ${built}`);
  mkdirSync(BUILDS, { recursive: true });
  const partial = mkdtempSync(`${built}-partial-`);
  const run = (cwd, command, ...args) =>
    execFileSync(command, args, { cwd, stdio: ["ignore", 2, 2] });
  try {
    const archive = join(partial, "source.tar");
    run(ROOT, "git", "archive", "--output", archive, commit);
    run(partial, "tar", "-xf", archive);
    rmSync(archive);
    run(partial, process.execPath, "scripts/build.js");
    renameSync(partial, built);
  } finally {
    rmSync(partial, { recursive: true, force: true });
  }
  return built;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(buildCommit(process.argv[2]));
