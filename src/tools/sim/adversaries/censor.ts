import { decode } from "../../../formats/codec.js";
import { Request } from "../../../formats/generated/client.js";
import type { Behaviour } from "./behaviour.js";

/**
 * Goes on serving everyone but its targets. As the ordering primary it never orders one replica's
 * instance, or any Assign. As a coordinator it swallows requests, whether sent to it or forwarded.
 */
export const censor: Behaviour = {
  name: "censor",
  create({ pact, victims, acted }) {
    const target = pact.pick(victims);
    const [assigns, everyClient] = [pact.chance(0.5), pact.chance(0.5)];
    const silenced = [...(assigns ? ["assign", "forwardedAssign"] : []), "forwardedRequest"];
    return {
      incoming(_, message) {
        const { body } = message;
        // Instance 0 of a single-primary protocol is nobody's own, but may be ignored all the same.
        const targeted = body?.$case === "instance" && body.value.instance === target;
        return targeted || silenced.includes(body?.$case ?? "") ? void acted() : message;
      },
      fromClient(message) {
        const { body } = message;
        const signed = body?.$case === "submit" ? body.value.request : undefined;
        const nonce = signed && decode(Request, signed.body)?.nonce;
        const targeted = nonce !== undefined && (everyClient || (nonce[0] ?? 0) % 2 === 0);
        return targeted || silenced.includes(body?.$case ?? "") ? void acted() : message;
      },
    };
  },
};
