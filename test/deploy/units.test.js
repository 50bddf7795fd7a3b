// What systemd's own checker makes of the units. guide.test.js runs their commands.
import assert from "node:assert/strict";
import { readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { test } from "node:test";
import { execute, ROOT, scratch, succeeds } from "../support/cli.js";
import { CLI } from "../support/cluster.js";
import { needs } from "../support/tools.js";
import { readUnit } from "./services.js";

const FOLDER = join(ROOT, "deploy/systemd");
const UNITS = readdirSync(FOLDER).map((name) => join(FOLDER, name));
const SYSTEMD = needs("systemd-analyze");
/** On systemd's scale, where a unit with no hardening has 96. */
const EXPOSURE_MAX = 20;

/**
 * All that `systemd-analyze verify` says of a unit after `edit`. Most mistakes are only warnings to
 * it. The copy finds the command in a directory of its own, as if it had been installed there.
 */
async function complaints(unit, edit = (text) => text) {
  const dir = scratch();
  symlinkSync(CLI, join(dir, "destiny"));
  const copy = join(dir, basename(unit));
  const text = edit(readFileSync(unit, "utf8"));
  writeFileSync(copy, text.replace(/^ExecStart=/m, `ExecStart=${dir}/`));
  const { code, stdout, stderr } = await execute(["systemd-analyze", "verify", copy]);
  const lines = `${stdout}${stderr}`.split("\n");
  // It also reads the units of this machine, and may have something to say of those.
  const own = lines.filter((line) => line.includes(basename(unit)));
  return code === 0 ? own.join("\n") : `Exit ${code}: ${stderr}`;
}

for (const unit of UNITS) {
  test(`systemd finds no fault in ${basename(unit)}, and rates it hardened`, SYSTEMD, async () => {
    assert.equal(await complaints(unit), "");
    const flags = ["--offline=true", `--threshold=${EXPOSURE_MAX}`];
    await succeeds(execute(["systemd-analyze", "security", ...flags, unit]));
  });
}

test("that check notices a misspelt setting, value or command", SYSTEMD, async () => {
  for (const [right, wrong, complaint] of [
    ["ProtectHome=", "ProtectHouse=", /ProtectHouse/],
    ["Restart=always", "Restart=often", /often/],
    ["@system-service", "@system-servant", /system-servant/],
    ["ExecStart=destiny", "ExecStart=density", /density is not executable/],
  ]) {
    assert.match(await complaints(UNITS[0], (text) => text.replace(right, wrong)), complaint);
  }
});

test("each unit has its own user, and is restarted without end but not in a spin", () => {
  const units = UNITS.map(readUnit);
  assert.deepEqual(
    units.map(({ User }) => User),
    ["destiny", "destiny-signer"],
  );
  for (const { Restart, RestartSec, StartLimitIntervalSec } of units) {
    assert.deepEqual([Restart, StartLimitIntervalSec], ["always", "0"]);
    assert.ok(Number(/^(\d+)s$/.exec(RestartSec)[1]) >= 5);
  }
});
