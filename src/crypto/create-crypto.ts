/** The real implementations of what the core and ThreshSign take as interfaces. */
import { defined } from "../formats/assert.js";
import {
  mapGroupKeys,
  type PublicKeys,
  type ReplicaSecrets,
  type SignerSecrets,
} from "../formats/keys.js";
import type { SignerKeys } from "../trusted/thresh-sign.js";
import { blsSigner, blsVerifier } from "./bls.js";
import { Combiner } from "./combine.js";
import type { Crypto } from "./contract.js";
import { ed25519Key, verifyEd25519 } from "./ed25519.js";
import { sha256 } from "./sha256.js";

/** Without `secrets` it can verify and combine, and signing throws. */
export function createCrypto(publicKeys: PublicKeys, secrets?: ReplicaSecrets): Crypto {
  const { replicas } = publicKeys;
  const identity = secrets && ed25519Key(secrets.identity);
  const shareSigners = secrets && mapGroupKeys(secrets.shares, blsSigner);
  const groupVerifiers = mapGroupKeys(publicKeys.groupKeys, blsVerifier);
  const shareVerifiers = replicas.map(({ publicShares }) =>
    mapGroupKeys(publicShares, blsVerifier),
  );
  const combiner = new Combiner(replicas.length);
  return {
    hash: sha256,
    sign: (message) => defined(identity, "the identity key").sign(message),
    verifyReplica(replica, message, signature) {
      const key = replicas[replica]?.identityKey;
      return key !== undefined && verifyEd25519(key, message, signature);
    },
    verifySigner(replica, message, signature) {
      const key = replicas[replica]?.signerKey;
      return key !== undefined && verifyEd25519(key, message, signature);
    },
    verifyClient: verifyEd25519,
    signShare: (key, message) => defined(shareSigners?.[key], "a share of that key")(message),
    verifyShare: (key, replica, message, share) =>
      shareVerifiers[replica]?.[key]?.(message, share) ?? false,
    combine: (_key, shares) => combiner.combine(shares),
    verifyGroup: (key, message, signature) => groupVerifiers[key]?.(message, signature) ?? false,
  };
}

export function createSignerKeys({ seed, share }: SignerSecrets): SignerKeys {
  const { publicKey, sign } = ed25519Key(seed);
  return {
    sign,
    verify: (message, signature) => verifyEd25519(publicKey, message, signature),
    signShare: share && blsSigner(share),
  };
}
