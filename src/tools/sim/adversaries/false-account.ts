import { NO_BYTES } from "../../../formats/bytes.js";
import type { Behaviour } from "./behaviour.js";

/** In an upgrade it lies about where it stopped, to each peer in its own way, and withholds its share. */
export const falseAccount: Behaviour = {
  name: "false-account",
  create({ random, acted }) {
    const shifts = new Map<number, number>();
    const sharing = random.chance(0.7);
    return {
      outgoing(to, message) {
        if (message.body?.$case !== "status") return message;
        const status = message.body.value;
        const { account } = status;
        if (!account || account.ran === 0) return message;
        acted();
        const shift = shifts.get(to) ?? random.pick([-1000, -2, -1, 1, 1000]);
        shifts.set(to, shift);
        const ran = Math.max(0, account.ran + shift);
        const share = sharing ? account.share : NO_BYTES;
        const value = { ...status, account: { ...account, ran, voted: ran, share } };
        return { body: { $case: "status", value } };
      },
    };
  },
};
