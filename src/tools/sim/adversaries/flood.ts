import type { PeerMessage } from "../../../formats/generated/peer.js";
import { signedBytes } from "../../../formats/signed-bytes.js";
import type { Behaviour } from "./behaviour.js";

const OVERHEARD_MAX = 200;

/**
 * Sends bursts of what it has overheard, as if it were its own, with truly signed wishes for ever
 * higher views and requests for help that it does not need.
 */
export const flood: Behaviour = {
  name: "flood",
  create({ id, domain, crypto, random, victims, handles, after, send, acted }) {
    const overheard: PeerMessage[] = [];
    const overhear = (_: number, message: PeerMessage): PeerMessage => {
      if (message.body?.$case === "status" && random.chance(0.9)) return message;
      overheard[overheard.length < OVERHEARD_MAX ? overheard.length : random.below(OVERHEARD_MAX)] =
        message;
      return message;
    };
    const invent = (): PeerMessage => {
      const instances = handles().map((handle) => handle.id);
      const reach = random.pick([1, 2, 1000, 2 ** 40]);
      if (random.chance(0.5)) {
        const positions = handles().map((handle) => handle.instance.certified + reach);
        return { body: { $case: "ask", value: { instances, positions } } };
      }
      const views = handles().map((handle) => handle.instance.view + reach);
      const signature = crypto.sign(signedBytes(domain, "wishes", ...instances, ...views));
      return { body: { $case: "wishes", value: { sender: id, instances, views, signature } } };
    };
    const burst = (): void => {
      const to = random.pick(victims);
      for (let left = random.int(5, 30); left > 0 && overheard.length > 0; left--) {
        acted();
        send(to, random.chance(0.1) ? invent() : random.pick(overheard));
      }
      after(random.between(0, 800), burst);
    };
    after(0, burst);
    return { incoming: overhear, outgoing: overhear };
  },
};
