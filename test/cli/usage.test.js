import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { createProgram } from "../../dist/cli/program.js";
import { commandsOf } from "../../scripts/api/listing.js";
import { fails, ROOT, run, scratch, succeeds } from "../support/cli.js";

/** The whole command line, with actions that do nothing. `printed` collects its output. */
async function inertProgram(printed = []) {
  const program = await createProgram(() => true);
  const write = (text) => printed.push(text);
  for (const [, command] of commandsOf(program)) {
    command.configureOutput({ writeOut: write, writeErr: write });
    command.action(() => {});
  }
  return program;
}

/** The arguments of each `destiny` command in some lines of shell. */
function commandLines(text) {
  const joined = text.replace(/\\\n/g, " ").replaceAll("PUBLIC_KEY", "ab".repeat(32));
  const lines = [...joined.matchAll(/^ *(?:npx )?destiny (.*?)(?: +[<>|#&].*)?$/gm)];
  // The brackets of a synopsis are dropped.
  return lines.map(([, line]) => line.match(/"[^"]*"|'[^']*'|[^\s[\]]+/g));
}

const parse = async (args) => (await inertProgram()).parseAsync(args, { from: "user" });

test("every command has help, with an example of itself that parses", async () => {
  const printed = [];
  for (const [words, command] of commandsOf(await inertProgram(printed))) {
    const name = words.join(" ");
    for (const { description } of [{ description: command.description() }, ...command.options]) {
      assert.ok(description, `${name} leaves something undescribed`);
    }
    printed.length = 0;
    command.outputHelp();
    const [, examples = ""] = printed.join("").split(/^Examples?:$/m);
    assert.ok(examples.includes(name), `${name} has no example`);
    for (const args of commandLines(examples)) await assert.doesNotReject(parse(args), `${args}`);
  }
});

test("the docs name every command, and use only commands and flags that exist", async () => {
  const read = (path) => readFileSync(join(ROOT, path), "utf8");
  for (const command of (await inertProgram()).commands) {
    assert.ok(read("docs/cli.md").includes(`\`${command.name()}\``), command.name());
  }
  const pages = [".", "docs"].flatMap((dir) =>
    readdirSync(join(ROOT, dir)).flatMap((name) => (name.endsWith(".md") ? join(dir, name) : [])),
  );
  const uses = pages.flatMap((page) =>
    [...read(page).matchAll(/```(?:sh|bash)\n([^]*?)```/g)].flatMap(([, block]) =>
      commandLines(block).map((args) => [page, args]),
    ),
  );
  assert.ok(uses.length > 15);
  for (const [page, args] of uses) {
    // A placeholder may well be an invalid value, so only names are judged.
    const { code = "", message } = await parse(args).catch((error) => error);
    assert.doesNotMatch(code, /unknown|missing|excess/, `${page}: ${args.join(" ")}: ${message}`);
  }
});

test("help and the version exit with 0", async () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  assert.equal(await succeeds(run(["--version"])), `${version}\n`);
  assert.match(await succeeds(run(["help", "put"])), /--receipt[^]*Examples:/);
  assert.match(await succeeds(run(["access", "add", "--help"])), /--role[^]*Examples:/);
});

test("wrong usage exits with 2, and says what to do next", async () => {
  const cwd = scratch();
  await fails(run([], { cwd }), 2, /Usage: destiny[^]*destiny dev/);
  for (const [line, cause] of [
    ["stats", /Did you mean status/],
    ["put k", /missing required argument 'value'/],
    ["put k two words", /too many arguments/],
    ["get k --timeout soon", /Give a number of seconds/],
    ["incr k --by 1.5", /Give a signed 64-bit whole number/],
    ["replica", /--dir/],
    ["sim --protocol raft", /The choices are/],
    ["ceremony join --dir d --name a --address a:1 --replicas 2", /needs from 3 to 512/],
  ]) {
    await fails(run(line.split(" "), { cwd }), 2, new RegExp(`${cause.source}[^]*Add --help`));
  }
});
