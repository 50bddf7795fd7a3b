// Replays logs on one mutant, in a process of its own. It reads `{ path, source, logs }` and prints
// the first log that fails, if any, with the time that each before it took.
import { realpathSync } from "node:fs";
import { register } from "node:module";
import { json } from "node:stream/consumers";
import { pathToFileURL } from "node:url";
import { CHECKOUT, loadBuild } from "../build.js";
import { RESTORE, verifyRestore } from "../restore.js";
import { verify } from "../verify.js";

const { path, source, logs } = await json(process.stdin);
const url = pathToFileURL(realpathSync(path)).href;
register("./hook.js", import.meta.url, { data: { url, source } });
const build = await loadBuild(CHECKOUT);

async function trial() {
  const durationsMs = {};
  for (const name of logs) {
    const startMs = performance.now();
    try {
      if (name === RESTORE) await verifyRestore(build);
      else verify(build, name);
    } catch (error) {
      return { caughtBy: name, error: error.message, durationsMs };
    }
    durationsMs[name] = performance.now() - startMs;
  }
  return { durationsMs };
}

console.log(JSON.stringify(await trial()));
