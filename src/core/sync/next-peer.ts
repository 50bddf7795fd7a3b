import type { Env } from "../env.js";

/** The next peer in rotation that was heard from lately, or simply the next if none was. */
export function nextPeer(env: Env, after: number): number {
  for (let step = 1; step <= env.replicas; step++) {
    const peer = (after + step) % env.replicas;
    if (peer !== env.id && env.heard(peer)) return peer;
  }
  const peer = (after + 1) % env.replicas;
  return peer === env.id ? (peer + 1) % env.replicas : peer;
}
