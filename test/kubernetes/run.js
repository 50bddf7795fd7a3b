// npm run test:kubernetes
// Installs what is missing, and runs manifests.js in a network namespace that has only loopback.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { install } from "./install.js";

const TESTS = fileURLToPath(new URL("manifests.js", import.meta.url));
const ISOLATE = [
  "unshare",
  ...(process.getuid?.() === 0 ? [] : ["--user", "--map-root-user"]),
  "--net",
  ...["sh", "-c", 'PATH="$PATH:/usr/sbin:/sbin" ip link set lo up && exec "$@"', "sh"],
];

/** The words that put a command in a new namespace, or none if this machine cannot make one. */
function isolation() {
  const [command, ...args] = ISOLATE;
  if (spawnSync(command, [...args, "true"]).status === 0) return ISOLATE;
  console.error('"unshare" and "ip" cannot make a network namespace here. Using plain loopback.');
  return [];
}

try {
  install();
  const [command, ...args] = [...isolation(), process.execPath, "--test-reporter=spec", TESTS];
  const child = spawn(command, args, { stdio: "inherit" });
  for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(name, () => child.kill(name));
  const [code] = await once(child, "exit");
  process.exitCode = code ?? 1;
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
