import { NO_BYTES } from "../../../formats/bytes.js";
import { usesSigner } from "../../../formats/protocols.js";
import type { Behaviour } from "./behaviour.js";
import { HybsterForger, hybsterIn } from "./hybster-forger.js";

/**
 * A Hybster leader that tells part of the cluster another story, in each way that is left to it: a
 * rival payload under the true header, a rival header that ThreshSign refuses, and that rival with a
 * truly signed child, which also spends the next position.
 */
export const equivocate: Behaviour = {
  name: "equivocate",
  fits: usesSigner,
  create(puppet) {
    const { random, victims, acted, send } = puppet;
    const deceived = victims.filter(() => random.chance(0.5));
    const rate = random.pick([0.15, 0.6]);
    return {
      outgoing(to, message) {
        const found = hybsterIn(message);
        if (found?.body.$case !== "prepare" || !deceived.includes(to)) return message;
        const { header } = found.body.value;
        if (!header || found.body.value.payload.length === 0 || !random.chance(rate))
          return message;
        acted();
        const forger = new HybsterForger(puppet, found.instance);
        const payload = random.bytes(8);
        if (random.chance(0.3))
          return forger.message({ $case: "prepare", value: { header, payload } });
        const parent = { position: header.position - 1, hash: header.previous };
        forger.header(header.view, parent, payload, (rival) => {
          send(to, forger.message({ $case: "prepare", value: { header: rival, payload } }));
          if (random.chance(0.5)) return;
          forger.header(header.view, rival, NO_BYTES, (child) =>
            send(
              to,
              forger.message({ $case: "prepare", value: { header: child, payload: NO_BYTES } }),
            ),
          );
        });
        return undefined;
      },
    };
  },
};
