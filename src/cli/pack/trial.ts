/** Checks that a bundle loads as an application, on a thread that it cannot keep or print from. */
import { Worker } from "node:worker_threads";
import { conceal } from "../../formats/secrets.js";
import type { AppIdentity } from "../../net/handshake.js";
import { EXPORT_ADVICE } from "../load-app.js";
import { frameTrial } from "./frame.js";

export type TrialOutcome = AppIdentity | { readonly fault: string };

const LOAD_MS_MAX = 60_000;
/** Node's errors quote the module's URL, which here is all of its code. */
const DATA_URL = /data:text\/javascript;base64,[\w+/=]*/g;

export async function tryBundle(body: string, shownAs: string): Promise<AppIdentity> {
  const options = { workerData: frameTrial(body), stdout: true, stderr: true };
  const worker = new Worker(new URL("trial-worker.js", import.meta.url), options);
  let timer: NodeJS.Timeout | undefined;
  try {
    return await new Promise((resolve, reject) => {
      const fail = (why: string): void => reject(new Error(`Cannot pack ${shownAs}: ${why}`));
      timer = setTimeout(fail, LOAD_MS_MAX, `it did not load within ${LOAD_MS_MAX / 1000} s`);
      worker.on("exit", () => fail("it exits, or waits for ever, as it loads"));
      worker.on("error", (error: unknown) => {
        const text = String((error as Partial<Error> | null)?.message ?? error);
        fail(`it throws as it loads: ${conceal(text.replace(DATA_URL, "the pack"))}`);
      });
      worker.on("message", (outcome: TrialOutcome) => {
        if ("fault" in outcome) fail(`${outcome.fault}. ${EXPORT_ADVICE}`);
        else resolve(outcome);
      });
    });
  } finally {
    clearTimeout(timer);
    await worker.terminate();
  }
}
