import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { LogOutput } from "../../dist/host/log-output.js";
import { Log } from "../../dist/host/log.js";
import { until } from "../support/net.js";

const linesOf = (output) =>
  output
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));

test("a reader that stalls costs counted lines, and the last ones come out at exit", async (t) => {
  const COUNT = 10_000;
  const program = `
    import { Log } from ${JSON.stringify(new URL("../../dist/host/log.js", import.meta.url))};
    const log = new Log({ replica: 7 }, "info");
    for (let n = 0; n < ${COUNT}; n++) log.write("info", "x".repeat(400), { n });
    process.send("logged");
    process.once("message", () => (log.write("error", "last words"), process.exit()));`;
  const stdio = ["ignore", "pipe", "inherit", "ipc"];
  const child = spawn(process.execPath, ["--input-type=module", "--eval", program], { stdio });
  t.after(() => child.kill("SIGKILL"));
  await once(child, "message", { signal: AbortSignal.timeout(20_000) });
  child.send("exit");
  const lines = linesOf(await text(child.stdout));
  assert.equal(lines.pop().msg, "last words");
  let expected = 0;
  for (const { n, msg, lines: dropped, replica } of lines) {
    assert.equal(replica, 7);
    if (msg === "log lines dropped") expected += dropped;
    else assert.equal(n, expected++);
  }
  assert.equal(expected, COUNT);
  assert.ok(lines.length < COUNT / 2, `${lines.length} lines were kept`);
});

test("the log goes on after a write error, even one in the middle of a line", async () => {
  let [written, room] = ["", 30];
  const output = new LogOutput((bytes) => {
    if (room === 0) throw Object.assign(new Error("The disk is full"), { code: "ENOSPC" });
    const part = bytes.subarray(0, room);
    written += part;
    room -= part.length;
    return part.length;
  });
  const log = new Log({}, "info", output);
  for (const message of ["one", "two"]) log.write("info", message);
  room = Infinity;
  await until("the rest is written", () => written.includes("two"));
  log.write("info", "three");
  assert.deepEqual(
    linesOf(written).map(({ msg }) => msg),
    ["one", "two", "three"],
  );
});
