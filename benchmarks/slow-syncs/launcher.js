// A slow disk for any program: the words to put before its command, to make each sync take longer.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const SOURCE = fileURLToPath(new URL("slow-syncs.c", import.meta.url));
const PROBE = fileURLToPath(new URL("probe.js", import.meta.url));

function compile(program) {
  try {
    execFileSync("cc", ["-O2", "-o", program, SOURCE], { stdio: ["ignore", 2, 2] });
  } catch (cause) {
    const advice = "It needs cc and the headers of Linux 5.19. On Debian: apt-get install gcc";
    throw new Error(`Cannot build ${SOURCE}. ${advice}`, { cause });
  }
}

/** Lends `use` those words, and the median time of a small sync under them. */
export async function withSlowSyncs(delayMs, use) {
  const dir = mkdtempSync(join(tmpdir(), "destiny-syncs-"));
  try {
    const launcher = delayMs > 0 ? [join(dir, "slow-syncs"), String(delayMs)] : [];
    if (delayMs > 0) compile(launcher[0]);
    const [command, ...args] = [...launcher, process.execPath, PROBE, join(dir, "probe")];
    const timesMs = JSON.parse(execFileSync(command, args, { encoding: "utf8" }));
    if (timesMs[0] < delayMs) {
      throw new Error(`A sync took ${timesMs[0]} ms, so it was not held. Is UV_USE_IO_URING set?`);
    }
    return await use(launcher, timesMs[timesMs.length >> 1]);
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}
