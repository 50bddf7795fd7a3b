/** Cryptography as the core sees it, so that the simulator can supply a cheap stand-in. */
import type { GroupKey } from "../formats/protocols.js";
import type { Hash } from "../formats/signed-bytes.js";

export interface Share {
  readonly replica: number;
  readonly share: Uint8Array;
}

/** One replica's keys and everyone's public keys. No input makes a check throw. */
export interface Crypto {
  readonly hash: Hash;
  /** Signs with this replica's identity key. */
  sign(message: Uint8Array): Uint8Array;
  verifyReplica(replica: number, message: Uint8Array, signature: Uint8Array): boolean;
  /** Checks a signature by a replica's ThreshSign component. */
  verifySigner(replica: number, message: Uint8Array, signature: Uint8Array): boolean;
  verifyClient(key: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean;
  signShare(key: HostKey, message: Uint8Array): Uint8Array;
  verifyShare(key: GroupKey, replica: number, message: Uint8Array, share: Uint8Array): boolean;
  /** Combines exactly a threshold of shares, unchecked. Undefined if one cannot be parsed. */
  combine(key: GroupKey, shares: readonly Share[]): Uint8Array | undefined;
  verifyGroup(key: GroupKey, message: Uint8Array, signature: Uint8Array): boolean;
}

/** The threshold keys that a replica holds outside ThreshSign. */
export type HostKey = Exclude<GroupKey, "trusted">;

export interface ClientSignature {
  readonly key: Uint8Array;
  readonly message: Uint8Array;
  readonly signature: Uint8Array;
}

export interface MemberSignature {
  readonly replica: number;
  readonly message: Uint8Array;
  readonly signature: Uint8Array;
}

/** Whose key signs for a member: its replica's, or its ThreshSign component's. */
export type MemberKey = "identity" | "signer";

/**
 * A job or a result may name buffers that are moved to the other thread, not copied. Whoever names
 * one must not use it again.
 */
export interface Transferring {
  readonly transfer?: readonly ArrayBuffer[];
}

/** Work heavy enough to leave the core's thread. Jobs are plain data. */
export type CryptoJob =
  | { kind: "sign"; message: Uint8Array }
  | { kind: "verify-members"; key: MemberKey; signatures: readonly MemberSignature[] }
  | { kind: "sign-share"; key: HostKey; message: Uint8Array }
  | { kind: "verify-group"; key: GroupKey; message: Uint8Array; signature: Uint8Array }
  | { kind: "verify-clients"; signatures: readonly ClientSignature[] }
  | { kind: "verify-replicas"; message: Uint8Array; shares: readonly Share[] }
  /** For shares already known to be good, or a result that its receiver will check. */
  | { kind: "combine"; key: GroupKey; shares: readonly Share[] }
  | { kind: "combine-checked"; key: GroupKey; message: Uint8Array; shares: readonly Share[] };

interface Results {
  sign: Uint8Array;
  "verify-members": boolean[];
  "sign-share": Uint8Array;
  "verify-group": boolean;
  "verify-clients": boolean[];
  /** The replicas whose signatures are bad. */
  "verify-replicas": number[];
  combine: Uint8Array | undefined;
  /** A valid signature, or else the replicas whose shares are bad. */
  "combine-checked": { signature: Uint8Array | undefined; culprits: number[] };
}

export type CryptoResult<Job extends CryptoJob> = Results[Job["kind"]];

export function verifyMember(crypto: Crypto, key: MemberKey, signed: MemberSignature): boolean {
  const { replica, message, signature } = signed;
  return key === "signer"
    ? crypto.verifySigner(replica, message, signature)
    : crypto.verifyReplica(replica, message, signature);
}

export function runJob<Job extends CryptoJob>(crypto: Crypto, job: Job): CryptoResult<Job>;
export function runJob(crypto: Crypto, job: CryptoJob): CryptoResult<CryptoJob> {
  switch (job.kind) {
    case "sign":
      return crypto.sign(job.message);
    case "verify-members":
      return job.signatures.map((signed) => verifyMember(crypto, job.key, signed));
    case "sign-share":
      return crypto.signShare(job.key, job.message);
    case "verify-group":
      return crypto.verifyGroup(job.key, job.message, job.signature);
    case "verify-clients":
      return job.signatures.map((s) => crypto.verifyClient(s.key, s.message, s.signature));
    case "verify-replicas":
      return job.shares
        .filter(({ replica, share }) => !crypto.verifyReplica(replica, job.message, share))
        .map(({ replica }) => replica);
    case "combine":
      return crypto.combine(job.key, job.shares);
    case "combine-checked": {
      const { key, message, shares } = job;
      const signature = crypto.combine(key, shares);
      if (signature && crypto.verifyGroup(key, message, signature)) {
        return { signature, culprits: [] };
      }
      const bad = shares.filter((s) => !crypto.verifyShare(key, s.replica, message, s.share));
      return { signature: undefined, culprits: bad.map((s) => s.replica) };
    }
  }
}
