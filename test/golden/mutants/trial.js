// Replays logs on one mutant, in a process of its own. It reads `{ path, source, logs }` and prints
// the first log that fails, if any, with the time that each before it took.
import { realpathSync } from "node:fs";
import { register } from "node:module";
import { json } from "node:stream/consumers";
import { pathToFileURL } from "node:url";

const { path, source, logs } = await json(process.stdin);
const url = pathToFileURL(realpathSync(path)).href;
const marked = `${source}\nglobalThis.mutantLoaded = true;`;
register("./hook.js", import.meta.url, { data: { url, source: marked } });

// These import parts of the build, which the hook cannot replace once they are loaded.
const { CHECKOUT, loadBuild } = await import("../build.js");
const { RESTORE, verifyRestore } = await import("../restore.js");
const { verify } = await import("../verify.js");
const build = await loadBuild(CHECKOUT);

async function trial() {
  const durationsMs = {};
  for (const name of logs) {
    const startMs = performance.now();
    try {
      if (name === RESTORE) await verifyRestore(build);
      else for (const pooled of [false, true]) verify({ ...build, pooled }, name);
    } catch (error) {
      return { caughtBy: name, error: error.message, durationsMs };
    }
    durationsMs[name] = performance.now() - startMs;
  }
  if (!globalThis.mutantLoaded) throw new Error(`No replay loaded the mutant of ${path}`);
  return { durationsMs };
}

console.log(JSON.stringify(await trial()));
