// Runs one function on many inputs, on all cores. This file is also what each thread runs.
import { once } from "node:events";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { usableCores } from "../dist/files/cores.js";

/** A simulation's garbage dies young, if the young generation is large enough to wait for that. */
const resourceLimits = { maxYoungGenerationSizeMb: 96 };

/** Gives the results in order. Inputs and results are JSON. Those in `saved` are not run again. */
export async function runJobs(module, name, inputs, saved) {
  const keys = inputs.map((input) => JSON.stringify([name, input]));
  const left = [...inputs.keys()].filter((i) => !saved.has(keys[i]));
  const drain = async () => {
    const options = { resourceLimits, workerData: { module: module.href, name } };
    const worker = new Worker(new URL(import.meta.url), options);
    for (let i; (i = left.shift()) !== undefined;) {
      worker.postMessage(inputs[i]);
      const [result] = await once(worker, "message");
      saved.save(keys[i], result);
      if (i % 10 === 9) console.error(`${name}: ${i + 1} of ${inputs.length}`);
    }
    await worker.terminate();
  };
  await Promise.all(Array.from({ length: Math.min(usableCores(), left.length) }, drain));
  return keys.map((key) => saved.get(key));
}

if (!isMainThread) {
  const run = (await import(workerData.module))[workerData.name];
  parentPort.on("message", (input) => parentPort.postMessage(run(input)));
}
