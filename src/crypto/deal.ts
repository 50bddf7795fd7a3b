/** Makes every key of a cluster in one place, for a cluster that has one owner. */
import {
  mapGroupKeys,
  type PublicKeys,
  type ReplicaSecrets,
  type SignerSecrets,
} from "../formats/keys.js";
import { type Protocol, thresholdsOf, usesSigner } from "../formats/protocols.js";
import { ed25519Key, randomSeed } from "./ed25519.js";
import { scaleOf } from "./lagrange.js";
import { Fr, type Polynomial, publicKeyOf, randomPolynomial, shareOf } from "./polynomial.js";

export interface DealtKeys {
  readonly publicKeys: PublicKeys;
  /** By replica id. */
  readonly secrets: readonly { replica: ReplicaSecrets; signer: SignerSecrets | undefined }[];
}

export function dealKeys(protocol: Protocol, replicas: number): DealtKeys {
  const polynomials = mapGroupKeys<number, Polynomial>(
    thresholdsOf(protocol, replicas),
    randomPolynomial,
  );
  const scale = Fr.create(scaleOf(replicas));
  const groupKeys = mapGroupKeys(polynomials, (p) => publicKeyOf(Fr.mul(scale, p[0] as bigint)));
  const members = Array.from({ length: replicas }, (_, id) => {
    const scalars = mapGroupKeys(polynomials, (polynomial) => shareOf(polynomial, id));
    const { trusted, ...shares } = mapGroupKeys(scalars, (scalar) => Fr.toBytes(scalar));
    const replica = { identity: randomSeed(), shares };
    const signer = usesSigner(protocol) ? { seed: randomSeed(), share: trusted } : undefined;
    const keys = {
      identityKey: ed25519Key(replica.identity).publicKey,
      signerKey: signer && ed25519Key(signer.seed).publicKey,
      publicShares: mapGroupKeys(scalars, publicKeyOf),
    };
    return { keys, secrets: { replica, signer } };
  });
  return {
    publicKeys: { replicas: members.map(({ keys }) => keys), groupKeys },
    secrets: members.map(({ secrets }) => secrets),
  };
}
