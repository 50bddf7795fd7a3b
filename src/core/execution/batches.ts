import { decode } from "../../formats/codec.js";
import { Batch } from "../../formats/generated/entry.js";
import { BATCH_REQUESTS_MAX } from "../../formats/limits.js";
import type { Env } from "../env.js";
import { type ParsedRequest, parseRequest, signatureOf } from "../rules/requests.js";

/** A committed payload's requests, once their signatures have been checked. */
export interface CheckedBatch {
  requests: ParsedRequest[] | undefined;
}

const BATCH_READS_MAX = 8 * BATCH_REQUESTS_MAX;
/** Large batches are split so that several threads can check them. */
const SIGNATURES_PER_JOB = 64;

/**
 * D10: a committed payload may hold any bytes. What is malformed or badly signed is left out, the
 * same way on every replica. `admitted` tells of signatures that this replica has checked before.
 */
export function checkBatch(
  env: Env,
  payload: Uint8Array,
  admitted: (request: ParsedRequest) => boolean,
): CheckedBatch {
  const signed = decode(Batch, payload, BATCH_READS_MAX)?.requests ?? [];
  const parsed = signed
    .map((one) => parseRequest(env, one))
    .filter((one) => typeof one !== "string");
  const unchecked = parsed.filter((request) => !admitted(request));
  if (unchecked.length === 0) return { requests: parsed };

  const batch: CheckedBatch = { requests: undefined };
  const bad = new Set<ParsedRequest>();
  let jobsLeft = Math.ceil(unchecked.length / SIGNATURES_PER_JOB);
  for (let start = 0; start < unchecked.length; start += SIGNATURES_PER_JOB) {
    const part = unchecked.slice(start, start + SIGNATURES_PER_JOB);
    const signatures = part.map((request) => signatureOf(env, request));
    env.offload({ kind: "verify-clients", signatures }, (verdicts) => {
      for (const [i, request] of part.entries()) if (!verdicts[i]) bad.add(request);
      if (--jobsLeft === 0) batch.requests = parsed.filter((request) => !bad.has(request));
      env.wake();
    });
  }
  return batch;
}
