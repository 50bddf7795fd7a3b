// Follows the Dockerfile with no container engine: each stage is a directory, and its base image is
// this machine. It installs from the registry and must be root to set owners, so `npm test` leaves it out.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, delimiter, join, posix } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { freePorts, LOOPBACK, until } from "../support/net.js";

const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));
const linesOf = (name) =>
  fs
    .readFileSync(join(CHECKOUT, name), "utf8")
    .split("\n")
    .filter((line) => line && !line.startsWith("#"));

/** Gives the last stage: its root, working directory, entry point and command. */
function build(scratch) {
  const context = linesOf(".dockerignore").map((line) => line.slice(1));
  const stages = new Map();
  let stage;
  const inStage = (path) => join(stage.root, posix.resolve(stage.cwd, path));

  function copy(words) {
    const from = /^--from=(.*)/.exec(words[0]);
    const target = words.at(-1);
    for (const source of words.slice(from ? 1 : 0, -1)) {
      assert.ok(from || context.includes(source), `.dockerignore leaves out ${source}`);
      const path = join(from ? stages.get(from[1]).root : CHECKOUT, source);
      const to = inStage(target.endsWith("/") ? target + basename(source) : target);
      const filter = (file) => file !== join(CHECKOUT, "src/formats/generated");
      fs.cpSync(path, to, { recursive: true, verbatimSymlinks: true, filter });
    }
  }

  for (const line of linesOf("Dockerfile")) {
    const [verb, ...words] = line.split(" ");
    const rest = words.join(" ");
    if (verb === "FROM") {
      stage = { root: join(scratch, `stage-${stages.size}`), cwd: "/" };
      stages.set(words[2], stage);
      fs.mkdirSync(inStage("/usr/local/bin"), { recursive: true });
    } else if (verb === "WORKDIR") {
      fs.mkdirSync(inStage((stage.cwd = rest)), { recursive: true });
    } else if (verb === "COPY") copy(words);
    else if (verb === "RUN") {
      const script = rest.replaceAll(" /", ` ${stage.root}/`);
      execFileSync("sh", ["-c", script], { cwd: inStage("."), stdio: ["ignore", 2, 2] });
    } else if (verb === "ENTRYPOINT" || verb === "CMD") stage[verb] = JSON.parse(rest);
    else assert.ok(verb === "USER" || verb === "EXPOSE", `${verb} is not followed here`);
  }
  return stage;
}

test("the Dockerfile's lines make a tree whose command runs a cluster", async (t) => {
  const scratch = fs.mkdtempSync(join(tmpdir(), "destiny-image-"));
  const children = [];
  t.after(async () => {
    await Promise.all(children.map(({ child, exit }) => (child.kill("SIGKILL"), exit)));
    fs.rmSync(scratch, { recursive: true, force: true });
  });
  const { root, cwd, ENTRYPOINT, CMD } = build(scratch);
  const env = { ...process.env, PATH: join(root, "usr/local/bin") + delimiter + process.env.PATH };
  const [command] = ENTRYPOINT;
  const run = (...args) =>
    execFileSync(command, args, { cwd: join(root, cwd), env, encoding: "utf8" });

  const port = await freePorts(6);
  run("init", "--base-port", String(port));
  const app = join(root, "opt/app/app.mjs");
  fs.mkdirSync(join(root, "opt/app"));
  for (const entry of ["destiny-bft", "destiny-bft/app"]) {
    fs.writeFileSync(app, `import { defineApp } from "${entry}"; console.log(typeof defineApp);`);
    assert.equal(execFileSync("node", [app], { encoding: "utf8" }), "function\n");
  }
  const ledger = join(CHECKOUT, "examples/ledger/app.js");
  assert.match(
    run("app", "pack", ledger, "--out", join(root, "opt/app/ledger.mjs")),
    /^[\da-f]{64}$/m,
  );

  for (const id of [0, 1, 2]) {
    const dir = join(root, cwd, ".destiny", `replica-${id}`);
    const child = spawn(command, CMD, { cwd: dir, env, stdio: ["ignore", "ignore", 2] });
    children.push({ child, exit: once(child, "exit") });
  }
  await until("it is ready", async () => (await fetch(`http://${LOOPBACK}:${port + 1}/readyz`)).ok);
  run("put", "colour", "green");
  assert.equal(run("get", "colour").trim(), "green");
  for (const { child, exit } of children) {
    child.kill("SIGTERM");
    assert.deepEqual(await exit, [0, null]);
  }
});
