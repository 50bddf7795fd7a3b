import { HASH_BYTES, NO_BYTES } from "../../formats/bytes.js";
import type { Env } from "../env.js";
import { ANSWER_OVERHEAD_BYTES } from "../sync/limits.js";
import type { Service } from "../sync/service.js";
import { send } from "./send.js";

/** Answers queries for chunks, within the budget that each peer has for all that it fetches. */
export class ChunkServer {
  constructor(
    private readonly env: Env<"network">,
    private readonly service: Service,
    private readonly read: (peer: number, hash: Uint8Array) => Uint8Array | undefined,
  ) {}

  receive(from: number, hash: Uint8Array): void {
    if (hash.length !== HASH_BYTES) return this.env.reject(from, "chunk-query");
    this.service.submit(from, () => {
      const data = this.read(from, hash) ?? NO_BYTES;
      send(this.env, from, { $case: "chunk", value: { hash, data } });
      return ANSWER_OVERHEAD_BYTES + data.length;
    });
  }
}
