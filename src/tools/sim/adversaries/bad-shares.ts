import type { PeerMessage } from "../../../formats/generated/peer.js";
import type { Behaviour } from "./behaviour.js";
import { wrongBytes } from "./mutate.js";

/**
 * Spoils its threshold shares: for execution, checkpoints, snapshots and SBFT it sends a share on
 * another message or broken bytes. It breaks its listed signatures too. From ThreshSign it asks for the wrong form of vote, or breaks it.
 */
export const badShares: Behaviour = {
  name: "bad-shares",
  create({ random, acted }) {
    const rate = random.pick([0.2, 1]);
    const spoils = (): boolean => random.chance(rate) && (acted(), true);
    return {
      ports({ crypto, signer, offload, ...ports }) {
        const signShare: typeof crypto.signShare = (key, message) => {
          if (!spoils()) return crypto.signShare(key, message);
          if (random.chance(0.5)) return crypto.signShare(key, wrongBytes(random, message));
          return wrongBytes(random, crypto.signShare(key, message));
        };
        const send = (to: number, message: PeerMessage): void => {
          const { body } = message;
          if (body?.$case !== "execSig" || !body.value.listed || !spoils())
            return ports.network.send(to, message);
          const value = { ...body.value, signature: wrongBytes(random, body.value.signature) };
          ports.network.send(to, { body: { $case: "execSig", value } });
        };
        return {
          ...ports,
          network: { ...ports.network, send },
          crypto: { ...crypto, signShare },
          offload(job, done) {
            if (job.kind !== "sign-share" || !spoils()) return offload(job, done);
            offload({ ...job, message: wrongBytes(random, job.message) }, done);
          },
          signer: signer && {
            ...signer,
            share(claim, withShare, done) {
              if (!random.chance(0.3) || !spoils()) return signer.share(claim, withShare, done);
              if (random.chance(0.5)) return signer.share(claim, !withShare, done);
              signer.share(claim, withShare, (result) => {
                if (typeof result === "string") done(result);
                else done({ ...result, share: wrongBytes(random, result.share) });
              });
            },
          },
        };
      },
    };
  },
};
