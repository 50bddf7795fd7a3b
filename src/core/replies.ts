import type { ExecProof } from "../formats/generated/client.js";
import { BLOCK_BYTES_MAX } from "../formats/limits.js";
import type { MerkleTree } from "../formats/merkle.js";
import type { Env } from "./env.js";
import type { Answer } from "./rules/block.js";

/** A client that waits for the proof of one answer. */
export interface Waiter {
  readonly connection: number;
  readonly request: Uint8Array;
  readonly index: number;
  readonly answer: Answer;
}

const HELD_BYTES_MAX = 2 * BLOCK_BYTES_MAX;

/** Holds executed results until their block is proved. */
export class Replies {
  heldBytes = 0;

  constructor(private readonly env: Env) {}

  /**
   * Gives what to call with the block's proof, or with undefined if none comes. Results that find no
   * room are dropped: they are stored in the session, and the client asks again.
   */
  hold(
    tree: MerkleTree,
    waiters: readonly Waiter[],
  ): ((proof: ExecProof | undefined) => void) | undefined {
    if (waiters.length === 0 || this.heldBytes >= HELD_BYTES_MAX) return undefined;
    const { env } = this;
    const sinceMs = env.clock.nowMs();
    let bytes = 0;
    for (const { answer } of waiters) for (const result of answer.results) bytes += result.length;
    this.heldBytes += bytes;
    return (proof) => {
      this.heldBytes -= bytes;
      if (!proof) return;
      env.observe({ kind: "phase", phase: "prove", durationMs: env.clock.nowMs() - sinceMs });
      for (const { connection, request, index, answer } of waiters) {
        const { outcome, results, failed } = answer;
        const value = { request, outcome, results, failed, path: tree.path(index), proof };
        env.network.reply(connection, { body: { $case: "reply", value } });
      }
    };
  }
}
