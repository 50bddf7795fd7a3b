/** A cluster's keys as plain data, which can be posted to a worker thread. */
import type { HostKey } from "../core/crypto.js";
import type { GroupKey } from "../core/protocols.js";

/** One value for each threshold key that the protocol has. */
export type PerGroupKey<T> = { readonly execution: T } & { readonly [Key in GroupKey]?: T };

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
  readonly shares: { readonly [Key in HostKey]?: Uint8Array };
}

/** What only ThreshSign may read. */
export interface SignerSecrets {
  /** The Ed25519 seed of its signer key. */
  readonly seed: Uint8Array;
  /** Its share of the `trusted` key. All-to-all Hybster has none. */
  readonly share?: Uint8Array | undefined;
}
