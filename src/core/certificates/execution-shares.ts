import type { Env } from "../env.js";
import { QuorumCollector } from "./quorum-collector.js";
import { thresholdScheme } from "./schemes.js";

/** Collects f + 1 execution shares on a statement that their senders claim to have signed. */
export function collectExecutionShares(
  env: Env<"offload">,
  statement: Uint8Array,
  proved: (signature: Uint8Array) => void,
): QuorumCollector<Uint8Array> {
  return new QuorumCollector(thresholdScheme(env, "execution"), statement, {
    proved(signature) {
      proved(signature);
      env.wake();
    },
    refused(replica) {
      env.reject(replica, "bad-execution-share");
      env.wake();
    },
  });
}
