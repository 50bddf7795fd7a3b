import type { Claim } from "../../../../formats/generated/slotted.js";
import type { Behaviour } from "../behaviour.js";
import { isSbft, unwrap, wrapOwn } from "./messages.js";

/** Sends SBFT's collector shares that are cut short, or made with the wrong key or message. */
export const spoiledShares: Behaviour = {
  name: "spoiled-shares",
  fits: isSbft,
  create(puppet) {
    const { random, crypto } = puppet;
    const spoil = (share: Uint8Array): Uint8Array => {
      if (random.chance(0.5)) return share;
      puppet.acted();
      if (random.chance(0.3)) return share.subarray(0, random.below(share.length));
      return crypto.signShare(random.pick(["fast", "slow"]), share);
    };
    const spoiled = (claim: Claim): Claim => ({ ...claim, signature: spoil(claim.signature) });
    return {
      outgoing(_, message) {
        const { instance, body } = unwrap(message);
        if (body?.$case === "commitShare") {
          return wrapOwn(puppet, instance, { $case: "commitShare", value: spoiled(body.value) });
        }
        if (body?.$case !== "acceptShares" || !body.value.claim) return message;
        const value = { claim: spoiled(body.value.claim), fastShare: spoil(body.value.fastShare) };
        return wrapOwn(puppet, instance, { $case: "acceptShares", value });
      },
    };
  },
};
