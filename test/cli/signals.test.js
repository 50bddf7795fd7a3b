// What signals do to the command line, and what work that they cut short leaves behind.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { shellWord } from "../../dist/cli/output.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { execute, scratch } from "../support/cli.js";
import { freePorts, until } from "../support/net.js";
import { needs } from "../support/tools.js";
import { DESTINY } from "./shell.js";

function start(t, ...args) {
  const child = spawn(DESTINY[0], [...DESTINY.slice(1), ...args]);
  const ended = once(child, "close").then(([code, signal]) => code ?? signal);
  const running = { child, ended, output: "" };
  for (const stream of [child.stdout, child.stderr])
    stream.on("data", (s) => (running.output += s));
  t.after(() => child.kill("SIGKILL"));
  return running;
}

/** The signals that the system has yet to deliver to a process, as a mask. */
function pendingFor({ pid }) {
  return parseInt(/^ShdPnd:\s+(\w+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, "utf8"))[1], 16);
}

for (const role of ["replica", "signer"]) {
  const options = { skip: process.platform !== "linux" && "needs /proc" };
  test(`off a terminal, a ${role} outlives SIGHUP and opens no debugger`, options, async (t) => {
    const { replicaDirs } = await initCluster({ dir: scratch(), basePort: await freePorts(6) });
    const file = join(replicaDirs[0], "replica.json");
    const signerSocket = role === "signer" ? "signer/signer.sock" : undefined;
    fs.writeFileSync(file, JSON.stringify({ ...JSON.parse(fs.readFileSync(file)), signerSocket }));
    const running = start(t, role, "--dir", replicaDirs[0]);
    await until("it has started", () => running.output.includes(`${role} started`));

    // Node's own handler of SIGUSR1 wakes a thread, so the debugger would announce itself later.
    for (let round = 0; round < 3; round++) {
      for (const signal of ["SIGUSR1", "SIGHUP"]) assert.ok(running.child.kill(signal));
      await until("both are delivered", () => pendingFor(running.child) === 0);
    }
    running.child.kill("SIGTERM");
    assert.equal(await running.ended, 0, running.output);
    assert.doesNotMatch(running.output, /debugger|inspector/i);
  });
}

test("a replica stops cleanly when its terminal hangs up", needs("script"), async (t) => {
  const cwd = scratch();
  await initCluster({ dir: cwd, basePort: await freePorts(6) });
  // The shell survives, to pass the hang-up on as a user's does, and to note how the replica ends.
  const line = `${DESTINY.map(shellWord).join(" ")} replica --dir replica-0 &
    trap 'kill -HUP $!' HUP; wait $!; wait $!; echo $? > code`;
  const env = { ...process.env, SHELL: "/bin/sh" };
  const terminal = spawn("script", ["--quiet", "--command", line, "/dev/null"], { cwd, env });
  t.after(() => terminal.kill("SIGKILL"));
  let shown = "";
  terminal.stdout.on("data", (text) => (shown += text));
  await until("it has started", () => shown.includes("replica started"));
  terminal.kill("SIGKILL");
  const code = () => fs.readFileSync(join(cwd, "code"), { encoding: "utf8", flag: "a+" });
  await until("it has ended", () => code() !== "");
  assert.equal(code(), "0\n");
});

/** Starts an init that has hundreds of files to write, and waits until it has written some. */
async function startInit(t, dir) {
  const running = start(t, "init", "--dir", dir, "--replicas", "201");
  const names = () => (fs.existsSync(dir) ? fs.readdirSync(dir, { recursive: true }) : []);
  const deadlineMs = Date.now() + 120_000;
  // No sleep, in which it could finish.
  while (!names().some((name) => name.endsWith("replica.key"))) assert.ok(Date.now() < deadlineMs);
  running.child.kill("SIGSTOP");
  return running;
}

test("an interrupted init leaves nothing, not even the folders that it made", async (t) => {
  const parent = scratch();
  const { child, ended } = await startInit(t, join(parent, "a", "b"));
  child.kill("SIGINT");
  child.kill("SIGCONT");
  assert.equal(await ended, "SIGINT");
  assert.deepEqual(fs.readdirSync(parent), []);
});

test("an init keeps a second one out, and if it is killed, the next clears up", async (t) => {
  const dir = scratch();
  const { child, ended } = await startInit(t, dir);
  await assert.rejects(initCluster({ dir }), /Another command is creating/);
  child.kill("SIGKILL");
  await ended;
  await initCluster({ dir });
  const names = ["client.key", "cluster.json", "replica-0", "replica-1", "replica-2"];
  assert.deepEqual(fs.readdirSync(dir).sort(), names);
});

test("a signal in the middle of keygen leaves no draft of the secret", async () => {
  const cwd = scratch();
  const interrupt = `import fs from "node:fs"; const { linkSync } = fs;
    fs.linkSync = (...paths) => (process.kill(process.pid, "SIGTERM"), linkSync(...paths));`;
  const [node, ...rest] = DESTINY;
  const preload = ["--import", `data:text/javascript,${encodeURIComponent(interrupt)}`];
  const { code, stdout } = await execute([node, ...preload, ...rest, "keygen", "a.key"], { cwd });
  assert.deepEqual([code, fs.readdirSync(cwd)], ["SIGTERM", ["a.key"]]);
  assert.equal(stdout.trim(), JSON.parse(fs.readFileSync(join(cwd, "a.key"))).publicKey);
});
