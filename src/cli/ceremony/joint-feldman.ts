/**
 * Distributed key generation with everyone present. Each member deals a random polynomial per
 * threshold key, and each key is the sum of them all, so nobody ever holds a group secret. Members
 * pledge their polynomials before any is revealed, so none can be chosen to cancel another.
 */
import type { PublicKey } from "@chainsafe/blst";
import { blsPublicKey, parsePublicKey } from "../../crypto/bls.js";
import { ed25519Key, randomSeed, verifyEd25519 } from "../../crypto/ed25519.js";
import {
  addCommitments,
  type Commitment,
  groupKeyOf,
  publicShareOf,
} from "../../crypto/feldman.js";
import { Fr, publicKeyOf, randomPolynomial, shareOf } from "../../crypto/polynomial.js";
import { seal, sealingKey } from "../../crypto/sealed-box.js";
import { defined } from "../../formats/assert.js";
import { equalBytes, toKey } from "../../formats/bytes.js";
import type { Address } from "../../formats/cluster/address.js";
import { type Cluster, makeCluster } from "../../formats/cluster/cluster.js";
import { ConfigError } from "../../formats/cluster/fields.js";
import {
  GROUP_KEYS,
  mapGroupKeys,
  type PerGroupKey,
  type ReplicaSecrets,
  type SignerSecrets,
} from "../../formats/keys.js";
import { thresholdsOf, usesSigner } from "../../formats/protocols.js";
import {
  BOX_BYTES,
  type Dealing,
  dealingHash,
  type MemberFile,
  memberHash,
  pledgeOf,
  SHARE_BYTES,
  type Terms,
  versionOf,
} from "./messages.js";

/** Seeds, and the coefficients of this member's polynomials. */
export interface MemberSecrets {
  readonly identity: Uint8Array;
  readonly signer?: Uint8Array | undefined;
  readonly sealing: Uint8Array;
  readonly admin: Uint8Array;
  readonly polynomials: PerGroupKey<readonly Uint8Array[]>;
}

export interface Outcome {
  readonly id: number;
  readonly cluster: Cluster;
  readonly replica: ReplicaSecrets;
  readonly signer: SignerSecrets | undefined;
}

/** One dealer's part of each key, or the sum of several dealers' parts. */
type Parts = PerGroupKey<{ readonly commitment: Commitment; readonly share: bigint }>;

function commitmentsOf({ polynomials }: MemberSecrets): Dealing["commitments"] {
  return mapGroupKeys(polynomials, (terms) => terms.map((term) => publicKeyOf(Fr.fromBytes(term))));
}

export function makeSecrets({ protocol, replicas }: Terms): MemberSecrets {
  return {
    identity: randomSeed(),
    signer: usesSigner(protocol) ? randomSeed() : undefined,
    sealing: randomSeed(),
    admin: randomSeed(),
    polynomials: mapGroupKeys<number, Uint8Array[]>(thresholdsOf(protocol, replicas), (threshold) =>
      randomPolynomial(threshold).map((term) => Fr.toBytes(term)),
    ),
  };
}

export function makeMember(
  fields: Terms & { name: string; address: Address; joined?: string | undefined },
  secrets: MemberSecrets,
): MemberFile {
  const { name, address, joined, protocol, replicas, rules } = fields;
  const identity = ed25519Key(secrets.identity);
  const member = {
    ...{ name, address, protocol, replicas, rules },
    joined,
    identityKey: identity.publicKey,
    signerKey: secrets.signer && ed25519Key(secrets.signer).publicKey,
    sealingKey: sealingKey(secrets.sealing).publicKey,
    adminKey: ed25519Key(secrets.admin).publicKey,
    pledge: pledgeOf(identity.publicKey, commitmentsOf(secrets)),
  };
  return { ...member, signature: identity.sign(memberHash(member)) };
}

export function makeDealing(
  dealer: string,
  roster: readonly MemberFile[],
  secrets: MemberSecrets,
): Dealing {
  const polynomials = mapGroupKeys(secrets.polynomials, (p) => p.map((term) => Fr.fromBytes(term)));
  const sealed = roster.map((member, id) => {
    const shares = new Uint8Array(BOX_BYTES);
    GROUP_KEYS.forEach((key, slot) => {
      const polynomial = polynomials[key];
      if (polynomial) shares.set(Fr.toBytes(shareOf(polynomial, id)), slot * SHARE_BYTES);
    });
    const box = seal(shares, member.sealingKey);
    if (box !== undefined) return box;
    throw new ConfigError(
      `The member file of ${member.name} is bad: sealingKey is not a valid key`,
    );
  });
  const members = roster.map(memberHash);
  const dealing = { dealer, members, commitments: commitmentsOf(secrets), sealed };
  return { ...dealing, signature: ed25519Key(secrets.identity).sign(dealingHash(dealing)) };
}

/** Until this passes, the fault may be the channel's and not the dealer's. */
function checkOrigin(roster: readonly MemberFile[], dealer: MemberFile, dealing: Dealing): void {
  if (!verifyEd25519(dealer.identityKey, dealingHash(dealing), dealing.signature)) {
    throw new ConfigError(
      `The dealing of ${dealer.name} does not carry its signature: it was changed on the way, or ` +
        `is from another ceremony. Ask ${dealer.name} to send it again.`,
    );
  }
  const differing = disagreements(roster, dealing);
  if (differing.length > 0) {
    throw new ConfigError(
      `${dealer.name} dealt for another ceremony: it had different member files for ` +
        `${differing.join(", ")}. Hold a new one in empty directories.`,
    );
  }
}

/** Checks a dealing that its dealer signed, and gives the parts of it that are for `id`. */
function openDealing(
  dealer: MemberFile,
  dealing: Dealing,
  id: number,
  secrets: MemberSecrets,
): Parts {
  const bad = (why: string): ConfigError =>
    new ConfigError(
      `${dealer.name} signed a bad dealing: ${why}. Tell the other members not to use this ` +
        `ceremony's keys, and hold a new one in empty directories.`,
    );
  if (!equalBytes(pledgeOf(dealer.identityKey, dealing.commitments), dealer.pledge)) {
    throw bad("it is not the one that its member file pledged");
  }
  const thresholds = thresholdsOf(dealer.protocol, dealer.replicas);
  for (const key of GROUP_KEYS) {
    // More coefficients would raise the threshold, and leave a quorum unable to sign.
    const [found, expected] = [dealing.commitments[key]?.length ?? 0, thresholds[key] ?? 0];
    if (found !== expected) throw bad(`commitments.${key} has ${found} points, not ${expected}`);
  }
  if (dealing.sealed.length !== dealer.replicas) throw bad("it does not hold one box per member");
  const shares = sealingKey(secrets.sealing).open(defined(dealing.sealed[id], "a box"));
  if (shares === undefined) throw bad("the box for this member does not open");
  return mapGroupKeys<number, Parts["execution"]>(thresholds, (_threshold, key) => {
    const commitment = (dealing.commitments[key] ?? []).map((bytes): PublicKey => {
      const point = parsePublicKey(bytes);
      if (point === undefined) throw bad(`commitments.${key} has a point outside the group`);
      return point;
    });
    const start = GROUP_KEYS.indexOf(key) * SHARE_BYTES;
    const share = shares.subarray(start, start + SHARE_BYTES);
    if (!equalBytes(blsPublicKey(share), publicShareOf(commitment, id))) {
      throw bad(`this member's share of the ${key} key does not match the commitments`);
    }
    return { commitment, share: Fr.fromBytes(share) };
  });
}

function addParts(a: Parts, b: Parts): Parts {
  return mapGroupKeys(a, ({ commitment, share }, key) => {
    const other = defined(b[key], "a dealer's part");
    return {
      commitment: addCommitments(commitment, other.commitment),
      share: Fr.add(share, other.share),
    };
  });
}

/** The names of the members whose files `dealing` saw otherwise than `roster` has them. */
export function disagreements(roster: readonly MemberFile[], dealing: Dealing): string[] {
  const hashes = new Set(dealing.members.map(toKey));
  const absent = roster.filter((member) => !hashes.has(toKey(memberHash(member))));
  return absent.map(({ name }) => name);
}

/** `dealings` has one per member, in the roster's order. Throws `ConfigError` at a bad one. */
export function combineDealings(
  roster: readonly MemberFile[],
  dealings: readonly Dealing[],
  id: number,
  secrets: MemberSecrets,
): Outcome {
  const own = defined(roster[id], "this member");
  const { protocol, rules } = own;
  let sum: Parts | undefined;
  for (const [i, dealer] of roster.entries()) {
    const dealing = defined(dealings[i], "a dealing");
    checkOrigin(roster, dealer, dealing);
    const parts = openDealing(dealer, dealing, id, secrets);
    sum = sum ? addParts(sum, parts) : parts;
  }
  const keys = defined(sum, "the sum of the dealings");
  const replicas = roster.map(({ name, address, identityKey, signerKey }, i) => ({
    ...{ name, address, identityKey, signerKey },
    publicShares: mapGroupKeys(keys, ({ commitment }) => publicShareOf(commitment, i)),
  }));
  const groupKeys = mapGroupKeys(keys, ({ commitment }) => groupKeyOf(commitment, roster.length));
  const clients = roster.map(({ name, adminKey: key }) => ({ name, role: "admin", key }) as const);
  // The median, so that a minority with wrong clocks cannot choose it.
  const created = roster.map(({ joined }) => joined).sort()[(roster.length - 1) >> 1];
  const fields = {
    version: versionOf(own),
    created,
    protocol,
    epoch: 0,
    rules,
    groupKeys,
    replicas,
    clients,
  };
  const { trusted, ...shares } = mapGroupKeys(keys, ({ share }) => Fr.toBytes(share));
  return {
    id,
    cluster: makeCluster(fields, "the member files"),
    replica: { identity: secrets.identity, shares },
    signer: secrets.signer && { seed: secrets.signer, share: trusted },
  };
}
