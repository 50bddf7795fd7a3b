import type { CertifiedTip } from "../../../formats/generated/hybster.js";
import { usesSigner } from "../../../formats/protocols.js";
import type { Behaviour } from "./behaviour.js";
import { HybsterForger, hybsterIn } from "./hybster-forger.js";

/**
 * Moves its counter on a promise that it throws away, so that the next one shows no vote as its old
 * value. It pairs that with a certified tip from long ago, both as a follower and as the new leader.
 */
export const washCounter: Behaviour = {
  name: "wash-counter",
  fits: usesSigner,
  create(puppet) {
    const { id, random, acted, send } = puppet;
    const oldest = new Map<number, CertifiedTip>();
    return {
      incoming(_, message) {
        const found = hybsterIn(message);
        const certificate = found?.body.$case === "certificate" ? found.body.value : undefined;
        if (found && certificate && (!oldest.has(found.instance) || random.chance(0.2))) {
          oldest.set(found.instance, { certificate, headers: [] });
        }
        return message;
      },
      outgoing(to, message) {
        const found = hybsterIn(message);
        if (found?.body.$case !== "viewChange" && found?.body.$case !== "newView") return message;
        const { instance, body } = found;
        const forger = new HybsterForger(puppet, instance);
        const certifiedTip = oldest.get(instance) ?? { certificate: forger.genesis(), headers: [] };
        const view = body.$case === "newView" ? body.value.view : (body.value.promise?.view ?? 0);
        if (body.$case === "newView" && random.chance(0.4)) return message;
        acted();
        // The core has had the first promise for this view, so this one's old value is the fence.
        forger.promise(view, (promise) => {
          if (body.$case === "viewChange") {
            return send(to, forger.message({ ...body, value: { promise, certifiedTip } }));
          }
          const promises = body.value.promises.map((p) => (p.issuer === id ? promise : p));
          send(to, forger.message({ ...body, value: { view, promises, certifiedTip } }));
        });
        return undefined;
      },
    };
  },
};
