// Runs the command line as a user does, in a directory of the test's own.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { freePorts, until } from "./net.js";
import { NODE_FLAGS } from "./node-flags.js";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const DESTINY = [process.execPath, ...NODE_FLAGS, join(ROOT, "dist/cli/main.js")];
const ENV = { ...process.env, DESTINY_DIR: undefined, npm_execpath: undefined };

const made = [];
process.once("exit", () => made.forEach((dir) => rmSync(dir, { recursive: true, force: true })));

/** An empty directory, which is removed when the process ends. */
export function scratch() {
  const dir = mkdtempSync(join(tmpdir(), "destiny-"));
  made.push(dir);
  return dir;
}

/** Runs any program to its end. `bytes` is its standard output undecoded. */
export async function execute([command, ...args], { input, env, ...options } = {}) {
  const child = spawn(command, args, { timeout: 120_000, env: { ...ENV, ...env }, ...options });
  // A program that refuses its input may not read all of it.
  child.stdin.on("error", () => {}).end(input);
  const [out, err, [code, signal]] = await Promise.all([
    child.stdout.toArray(),
    child.stderr.toArray(),
    once(child, "close"),
  ]);
  const bytes = Buffer.concat(out);
  return { code: code ?? signal, bytes, stdout: `${bytes}`, stderr: `${Buffer.concat(err)}` };
}

export const run = (args, options) => execute([...DESTINY, ...args], options);

/** Gives the standard output of a run that must succeed. */
export async function succeeds(running) {
  const { code, stdout, stderr } = await running;
  assert.equal(code, 0, stdout + stderr);
  return stdout;
}

/** Requires this exit code, and a message that matches and is not a stack trace. */
export async function fails(running, expectedCode, pattern) {
  const { code, stdout, stderr } = await running;
  assert.equal(code, expectedCode, stdout + stderr);
  assert.match(stderr, pattern);
  assert.doesNotMatch(stderr, /^\s+at .*:\d+/m);
  return stdout;
}

export function isAlive(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/**
 * Runs `destiny dev` on free ports, in a process group of its own as a shell would, until it is
 * ready. `program` is how to run `destiny`.
 */
export async function startDev(t, args, { cwd, basePort, program = DESTINY }) {
  const port = basePort ?? (await freePorts(8));
  const [command, ...rest] = [...program, "dev", "--base-port", `${port}`, ...args];
  const child = spawn(command, rest, { cwd, env: ENV, detached: true, stdio: "pipe" });
  const dev = {
    child,
    basePort: port,
    output: "",
    exited: once(child, "exit").then(([code, signal]) => code ?? signal),
    /** A terminal sends the signal to the whole group. */
    ctrlC() {
      process.kill(-child.pid, "SIGINT");
      return dev.exited;
    },
  };
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (s) => (dev.output += s));
  const kill = () => isAlive(-child.pid) && process.kill(-child.pid, "SIGKILL");
  t.after(kill);
  const over = () => /^Ready|first call failed/m.test(dev.output) || child.exitCode !== null;
  await until("dev is ready", over, 120_000);
  assert.match(dev.output, /^Ready/m);
  dev.pids = [...dev.output.matchAll(/pid (\d+)/g)].map(([, pid]) => Number(pid));
  return dev;
}
