/** Divides what real main threads spent among puts, requests, batches and blocks. */
import type { Case } from "../case.js";
import { type Calibration, costMs, type Linear } from "../model/costs.js";
import { runCase } from "../run-case.js";
import { type LoadName, LOADS, type Observed } from "./processes.js";

export type Fitted = Pick<
  Calibration,
  "put" | "putPool" | "requestMs" | "requestPoolMs" | "coordinatorMs" | "batchMs" | "blockMs"
>;

const NOTHING: Linear = { ms: 0, msPerByte: 0 };
const REPLICAS = 3;
/** Each cost is found from its own load, given the others. They hardly interact, so this settles. */
const PASSES = 50;

const mean = (values: readonly number[]): number => values.reduce((a, b) => a + b) / values.length;

export type Point = readonly [size: number, ms: number];

/** Through the second point in any case, and with no part below zero. */
export function lineThrough([small, smallMs]: Point, [large, largeMs]: Point): Linear {
  const msPerByte = Math.max(0, Math.min((largeMs - smallMs) / (large - small), largeMs / large));
  return { ms: Math.max(0, largeMs - msPerByte * large), msPerByte };
}

/** All that the main threads spent, with the messages and jobs that each part brings. */
export function divide(
  seen: Record<LoadName, Observed>,
): Omit<Fitted, "putPool" | "requestPoolMs"> {
  const found = { put: NOTHING, requestMs: 0, coordinatorMs: 0, batchMs: 0, blockMs: 0 };
  const { bulk, smallValues, requests, batches, blocks } = seen;
  const entriesMs = (one: Observed): number =>
    one.batches * found.batchMs + one.blocks * found.blockMs;
  const putMs = (): number => costMs(found.put, LOADS.bulk.valueBytes);
  const singleMs = (): number => putMs() + found.requestMs + found.coordinatorMs / REPLICAS;
  const [coordinatorMs = 0, ...followersMs] = requests.mainMs;
  for (let pass = 0; pass < PASSES; pass++) {
    found.put = lineThrough(
      [LOADS.smallValues.valueBytes, mean(smallValues.mainMs) - entriesMs(smallValues)],
      [LOADS.bulk.valueBytes, mean(bulk.mainMs) - entriesMs(bulk)],
    );
    found.requestMs = Math.max(0, mean(followersMs) - putMs() - entriesMs(requests));
    found.coordinatorMs = Math.max(0, coordinatorMs - mean(followersMs));
    const restMs = mean(batches.mainMs) - singleMs() - batches.blocks * found.blockMs;
    found.batchMs = Math.max(0, restMs / batches.batches);
    const leftMs = mean(blocks.mainMs) - singleMs() - blocks.batches * found.batchMs;
    found.blockMs = Math.max(0, leftMs / blocks.blocks);
  }
  return found;
}

/** What the lab charges by itself, as messages, jobs and hashes, for a batch of one request and for a block. */
function chargedAnyway(primitives: Calibration): Pick<Fitted, "batchMs" | "blockMs"> {
  const free = {
    put: NOTHING,
    putPool: NOTHING,
    requestMs: 0,
    requestPoolMs: 0,
    coordinatorMs: 0,
    batchMs: 0,
    blockMs: 0,
  };
  const [few, many] = [1, LOADS.batches.clients].map((clients) => {
    const lab: Case = {
      ...{ protocol: "destiny", replicas: REPLICAS, failed: 0, linkMbps: 6000, batch: 1, clients },
      regions: ["eastus"],
      payloadBytes: LOADS.blocks.valueBytes,
      plan: { kind: "steady", warmUp: 0, measured: 50 },
    };
    const { usPerPut, steps } = runCase(lab, { ...primitives, ...free });
    return {
      ms: usPerPut.mainMean / 1000,
      blocks: Number(steps["block"]) / Number(steps["batch"]),
    };
  });
  if (!few || !many) throw new RangeError("Two loads give two measurements");
  const blockMs = (few.ms - many.ms) / (few.blocks - many.blocks);
  return { blockMs, batchMs: many.ms - blockMs * many.blocks };
}

/** `primitives` has every cost but those that are given back. */
export function fit(primitives: Calibration, seen: Record<LoadName, Observed>): Fitted {
  const { encode, decode, network, hash, messageMs, handleMs, verifyMs } = primitives;
  const whole = divide(seen);
  const charged = chargedAnyway(primitives);
  const bytes = LOADS.requests.valueBytes;
  const clientMs = 2 * messageMs + handleMs + costMs(decode, bytes) + costMs(encode, bytes);
  // A replica receives each value once, and on average sends it to all but one in three.
  const networkMsPerByte = (2 - 1 / REPLICAS) * network.msPerByte + hash.msPerByte;
  const poolMs = (name: "bulk" | "smallValues"): Point => {
    const { valueBytes } = LOADS[name];
    return [valueBytes, mean(seen[name].othersMs) - networkMsPerByte * valueBytes];
  };
  const [, ...followersMs] = seen.requests.othersMs;
  return {
    put: whole.put,
    putPool: lineThrough(poolMs("smallValues"), poolMs("bulk")),
    requestMs: whole.requestMs,
    requestPoolMs: Math.max(0, mean(followersMs) - mean(seen.bulk.othersMs) - verifyMs),
    coordinatorMs: Math.max(0, whole.coordinatorMs - clientMs),
    batchMs: Math.max(0, whole.batchMs - charged.batchMs + clientMs / REPLICAS),
    blockMs: Math.max(0, whole.blockMs - charged.blockMs),
  };
}
