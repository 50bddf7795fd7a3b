import { NO_BYTES } from "../../../formats/bytes.js";
import type { PeerMessage } from "../../../formats/generated/peer.js";
import { innermost } from "../network.js";
import { type Behaviour, cloneMessage } from "./behaviour.js";

/** A proposal cut down to its header. Undefined for an answer to a fetch; anything else as it is. */
export function withoutPayload(message: PeerMessage): PeerMessage | undefined {
  const { $case, value } = innermost(message);
  if ($case === "payloads") return undefined;
  if (!(value as { payload?: Uint8Array } | undefined)?.payload?.length) return message;
  const copy = cloneMessage(message);
  (innermost(copy).value as { payload: Uint8Array }).payload = NO_BYTES;
  return copy;
}

/** Shows some replicas, or all, the headers of its proposals but never their payloads. */
export const withholdPayloads: Behaviour = {
  name: "withhold-payloads",
  create({ pact, victims, acted }) {
    const starved = pact.shuffled(victims).slice(0, pact.int(1, victims.length));
    return {
      outgoing(to, message) {
        const passed = starved.includes(to) ? withoutPayload(message) : message;
        if (passed !== message) acted();
        return passed;
      },
    };
  },
};

const CERTIFICATES = [
  "certificate",
  "reminder",
  "proof",
  "commit",
  "catchUp",
  "checkpoint",
  "execProof",
];

/** Collects votes and shares, and keeps what they prove from some replicas and from clients. */
export const withholdCertificates: Behaviour = {
  name: "withhold-certificates",
  create({ pact, victims, acted }) {
    const starved = pact.shuffled(victims).slice(0, pact.int(1, victims.length));
    const answersClients = pact.chance(0.5);
    return {
      outgoing: (to, message) =>
        starved.includes(to) && CERTIFICATES.includes(innermost(message).$case)
          ? void acted()
          : message,
      toClient: (message) =>
        answersClients || message.body?.$case !== "reply" ? message : undefined,
    };
  },
};
