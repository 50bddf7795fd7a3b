/** One thread of the pool. It says that it is ready, then answers each job in order. */
import { parentPort, workerData } from "node:worker_threads";
import { type CryptoJob, runJob } from "../crypto/contract.js";
import { createCrypto } from "../crypto/create-crypto.js";
import type { WorkerKeys } from "./offload.js";

const { publicKeys, secrets } = workerData as WorkerKeys;
const crypto = createCrypto(publicKeys, secrets);

parentPort?.on("message", (job: CryptoJob) => parentPort?.postMessage(runJob(crypto, job)));
parentPort?.postMessage("ready");
