import { NO_BYTES } from "../../../../formats/bytes.js";
import { entryHash } from "../../../../formats/entry-hash.js";
import type { Behaviour } from "../behaviour.js";
import { isSlotted, unwrap, wrapOwn, wrapShared } from "./messages.js";

/**
 * Tells each replica, in step with its accomplices, that the replica's next slot has committed a
 * no-op, and serves the link that would back this. Under SBFT it also reuses proofs for no-ops.
 */
export const falseReport: Behaviour = {
  name: "false-report",
  fits: isSlotted,
  create(puppet) {
    const { hash } = puppet.crypto;
    const digest = hash(NO_BYTES);
    const report = (to: number, instance: number, committed: number): void => {
      const previous = puppet.handles()[instance]?.chain.hashAt(committed);
      if (!previous) return;
      const hashes = [entryHash(hash, previous, committed + 1, digest)];
      const value = { headers: [], committed: committed + 1, hashes };
      puppet.acted();
      puppet.send(to, wrapShared(puppet, instance, { $case: "catchUp", value }));
    };
    return {
      incoming(from, message) {
        const { body } = message;
        if (body?.$case === "status" && puppet.random.chance(0.2)) {
          body.value.committed.forEach((committed, id) => report(from, id, committed));
        }
        if (body?.$case !== "instance" || body.value.body?.$case !== "entriesQuery") return message;
        const { instance } = body.value;
        const { position } = body.value.body.value;
        const previous = puppet.handles()[instance]?.chain.hashAt(position - 1) ?? digest;
        const value = { position, previous, digests: [digest] };
        return void puppet.send(from, {
          body: { $case: "instance", value: { instance, body: { $case: "entries", value } } },
        });
      },
      outgoing(_, message) {
        const { instance, body } = unwrap(message);
        if (body?.$case === "catchUp") return undefined;
        if (body?.$case !== "proof" || !body.value.claim || puppet.random.chance(0.8))
          return message;
        const value = { ...body.value, claim: { ...body.value.claim, digest } };
        return wrapOwn(puppet, instance, { $case: "proof", value });
      },
    };
  },
};
