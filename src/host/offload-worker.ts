/** One thread of the pool. It says that it is ready, then answers each parcel of jobs in order. */
import { parentPort, workerData } from "node:worker_threads";
import { createCrypto } from "../crypto/create-crypto.js";
import { type Parcel, portable, unpackJob } from "./offload-parcel.js";
import type { WorkerData } from "./offload.js";
import { runPoolJob } from "./pool-jobs.js";

const { publicKeys, secrets, load } = workerData as WorkerData;
const crypto = createCrypto(publicKeys, secrets);

parentPort?.on("message", ({ jobs, costUs }: Parcel) => {
  const transfer: ArrayBuffer[] = [];
  const results = jobs.map((job) => portable(runPoolJob(crypto, unpackJob(job)), transfer));
  Atomics.sub(load, 0, costUs);
  parentPort?.postMessage(results, transfer);
});
parentPort?.postMessage("ready");
