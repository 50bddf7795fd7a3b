// Ways to slow one replica. Each gives the function that ends it, which throws if it never took hold.
import assert from "node:assert/strict";
import { once } from "node:events";

/** Node's flags for a replica whose disk may be slowed. */
export const SLOWABLE = ["--import", new URL("slow-syncs.js", import.meta.url).href];

const RUN_MS = 10;
const STOPPED_PER_RUN = 9;
const SYNC_DELAY_MS = 150;

/** Lets it run for a tenth of the time. A turn that overran is followed by a longer stop. */
export function starve(replica) {
  let timer;
  let stops = 0;
  function run() {
    const sinceMs = performance.now();
    replica.child?.kill("SIGCONT");
    timer = setTimeout(() => {
      if (!replica.child?.kill("SIGSTOP")) return;
      stops++;
      timer = setTimeout(run, STOPPED_PER_RUN * (performance.now() - sinceMs));
    }, RUN_MS);
  }
  run();
  return () => {
    clearTimeout(timer);
    replica.child?.kill("SIGCONT");
    assert.ok(stops > 0, "The replica was never stopped");
  };
}

export async function slowDisk({ child }) {
  async function setDelay(syncDelayMs) {
    child.send({ syncDelayMs });
    const [{ delayed }] = await once(child, "message", { signal: AbortSignal.timeout(30_000) });
    return delayed;
  }
  await setDelay(SYNC_DELAY_MS);
  return async () => assert.ok((await setDelay(0)) > 0, "No sync was delayed");
}
