/** A cluster's keys as plain data, which can be posted to a worker thread. */
import type { GroupKey } from "./protocols.js";

/** One value for each threshold key that the protocol has. */
export type PerGroupKey<T> = { readonly execution: T } & { readonly [Key in GroupKey]?: T };

/** In the order in which stored formats list them. */
export const GROUP_KEYS: readonly GroupKey[] = ["execution", "trusted", "fast", "slow"];

export function mapGroupKeys<From, To>(
  values: PerGroupKey<From>,
  map: (value: From, key: GroupKey) => To,
): PerGroupKey<To> {
  const present = GROUP_KEYS.filter((key) => values[key] !== undefined);
  const mapped = present.map((key) => [key, map(values[key] as From, key)]);
  return Object.fromEntries(mapped) as PerGroupKey<To>;
}

export interface ReplicaKeys {
  /** Ed25519. It signs the replica's messages and is pinned in TLS. */
  readonly identityKey: Uint8Array;
  /** Ed25519, held by its ThreshSign. Absent for protocols that trust nothing. */
  readonly signerKey?: Uint8Array | undefined;
  readonly publicShares: PerGroupKey<Uint8Array>;
}

/** A `Cluster` is one of these. */
export interface PublicKeys {
  readonly replicas: readonly ReplicaKeys[];
  readonly groupKeys: PerGroupKey<Uint8Array>;
}

export interface ReplicaSecrets {
  /** The Ed25519 seed of its identity key. */
  readonly identity: Uint8Array;
  readonly shares: Omit<PerGroupKey<Uint8Array>, "trusted">;
}

/** What only ThreshSign may read. */
export interface SignerSecrets {
  /** The Ed25519 seed of its signer key. */
  readonly seed: Uint8Array;
  /** Its share of the `trusted` key. All-to-all Hybster has none. */
  readonly share?: Uint8Array | undefined;
}
