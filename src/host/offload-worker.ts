/** One thread of the pool. It says that it is ready, then answers each parcel of jobs. */
import { parentPort, receiveMessageOnPort, workerData } from "node:worker_threads";
import { createCrypto } from "../crypto/create-crypto.js";
import { defined } from "../formats/assert.js";
import { type Answer, type Parcel, portable, unpackJob } from "./offload-parcel.js";
import type { WorkerData } from "./offload.js";
import { runPoolJob } from "./pool-jobs.js";

const { publicKeys, secrets, load } = workerData as WorkerData;
const crypto = createCrypto(publicKeys, secrets);

const port = defined(parentPort ?? undefined, "the port to the replica");

function answer({ id, jobs, costUs }: Parcel): void {
  const transfer: ArrayBuffer[] = [];
  const results = jobs.map((job) => portable(runPoolJob(crypto, unpackJob(job)), transfer));
  Atomics.sub(load, 0, costUs);
  port.postMessage({ id, results } satisfies Answer, transfer);
}

function arrived(): Parcel[] {
  const parcels: Parcel[] = [];
  for (let next; (next = receiveMessageOnPort(port));) parcels.push(next.message as Parcel);
  return parcels;
}

// Each round takes the urgent parcels that have come and one other, so neither kind can starve.
port.on("message", (first: Parcel) => {
  const waiting: Parcel[] = [];
  for (let fresh = [first, ...arrived()]; fresh.length + waiting.length > 0; fresh = arrived()) {
    for (const parcel of fresh) {
      if (parcel.urgent) answer(parcel);
      else waiting.push(parcel);
    }
    const next = waiting.shift();
    if (next) answer(next);
  }
});
port.postMessage("ready");
