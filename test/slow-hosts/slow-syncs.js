// Preloaded into a replica, which holds its signer. A message `{ syncDelayMs }` from the parent makes
// each sync that much longer, and is answered with how many have been delayed so far.
import fs from "node:fs";
import { open } from "node:fs/promises";
import { syncBuiltinESMExports } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";
import { ClassicLevel } from "classic-level";

let delayMs = 0;
let delayed = 0;

process.on("message", ({ syncDelayMs }) => {
  delayMs = syncDelayMs;
  process.send({ delayed });
});

/** Has a method that gives a promise resolve later, if its arguments ask for a sync. */
function delay(object, name, syncs = () => true) {
  const original = object[name];
  object[name] = async function (...args) {
    const result = await original.apply(this, args);
    if (delayMs > 0 && syncs(...args)) {
      delayed++;
      await sleep(delayMs);
    }
    return result;
  };
  return object;
}

for (const name of ["fsync", "fdatasync"]) {
  const original = fs[name];
  fs[name] = (fd, done) =>
    original(fd, (error) => {
      if (delayMs === 0) return done(error);
      delayed++;
      setTimeout(done, delayMs, error);
    });
}
const { fdatasyncSync } = fs;
fs.fdatasyncSync = (fd) => {
  fdatasyncSync(fd);
  if (delayMs === 0) return;
  delayed++;
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, delayMs);
};
syncBuiltinESMExports();

const handle = await open(new URL(import.meta.url));
for (const name of ["sync", "datasync"]) delay(Object.getPrototypeOf(handle), name);
await handle.close();

// LevelDB syncs in native code, so the writes that ask for it are delayed instead.
const level = ClassicLevel.prototype;
const { _chainedBatch } = level;
delay(level, "_batch", (_, options) => options.sync);
level._chainedBatch = function () {
  return delay(_chainedBatch.call(this), "_write", (options) => options.sync);
};
