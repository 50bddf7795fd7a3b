import type { ExecProof } from "../formats/generated/client.js";
import { MIB } from "../formats/limits.js";
import type { PendingRequests } from "./admission/pending-requests.js";
import type { Env } from "./env.js";
import type { Answer, BlockResult } from "./rules/block-result.js";

/** A client that waits for the proof of one answer. */
interface Waiter {
  readonly connection: number;
  readonly request: Uint8Array;
  readonly index: number;
  readonly answer: Answer;
}

/** As much as the largest block holds. */
const HELD_BYTES_MAX = 128 * MIB;

/** Holds the results that clients here wait for, until their block is proved. */
export class Replies {
  heldBytes = 0;

  constructor(
    private readonly env: Env<"clock" | "network">,
    private readonly pending: Pick<PendingRequests, "get">,
  ) {}

  /**
   * Gives what to call with the block's proof, or with undefined if none comes. Results that find no
   * room are dropped: they are stored in the session, and the client asks again.
   */
  hold({ answers, tree }: BlockResult): ((proof: ExecProof | undefined) => void) | undefined {
    const waiters = this.waitersFor(answers);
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

  /** A leader may put one request in a block twice. Its client gets the first answer. */
  private waitersFor(answers: readonly Answer[]): Waiter[] {
    const waiters = new Map<string, Waiter>();
    for (const [index, answer] of answers.entries()) {
      const pending = this.pending.get(answer.id);
      if (pending?.connection === undefined || waiters.has(answer.id)) continue;
      const { connection, arrival } = pending;
      waiters.set(answer.id, { connection, request: arrival.parsed.digest, index, answer });
    }
    return [...waiters.values()];
  }
}
