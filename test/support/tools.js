// Programs that some tests need and npm does not install.
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

export function which(name) {
  return process.env.PATH.split(delimiter)
    .map((dir) => join(dir, name))
    .find((path) => existsSync(path));
}

/** Options for a test that runs `name`. Under CI=true a missing program is a failure, not a skip. */
export function needs(name) {
  if (which(name)) return {};
  const reason = `${name} is not on PATH`;
  if (process.env.CI === "true") throw new Error(reason);
  return { skip: reason };
}
