/** The two public files that each member sends to all the others, and what is signed in them. */
import * as z from "zod/mini";
import { verifyEd25519 } from "../../crypto/ed25519.js";
import { SEAL_BYTES } from "../../crypto/sealed-box.js";
import { sha256 } from "../../crypto/sha256.js";
import { type Address, addressField, formatAddress } from "../../formats/cluster/address.js";
import { perGroupKey } from "../../formats/cluster/cluster.js";
import type { ClusterVersion, Rules } from "../../formats/cluster/configuration.js";
import {
  asClaimed,
  ConfigError,
  hexField,
  parseFormat,
  timeField,
  wholeField,
} from "../../formats/cluster/fields.js";
import { rulesSchema } from "../../formats/cluster/settings.js";
import { GROUP_KEYS, type PerGroupKey } from "../../formats/keys.js";
import { REPLICAS_MAX } from "../../formats/limits.js";
import { type Protocol, PROTOCOL_NAMES } from "../../formats/protocols.js";
import { type Field, packFields } from "../../formats/signed-bytes.js";

/** What every member must ask for alike. */
export interface Terms {
  readonly protocol: Protocol;
  readonly replicas: number;
  readonly rules: Rules;
}

/** Round 1: who a member is, and a hash that binds it to the dealing it will reveal. */
export interface MemberFile extends Terms {
  readonly name: string;
  readonly address: Address;
  /** When it joined. Version 1 of the file lacks this, and leads to a version 1 cluster. */
  readonly joined?: string | undefined;
  readonly identityKey: Uint8Array;
  readonly signerKey?: Uint8Array | undefined;
  /** Its shares are sealed to this key, which is destroyed at the end. */
  readonly sealingKey: Uint8Array;
  readonly adminKey: Uint8Array;
  readonly pledge: Uint8Array;
  readonly signature: Uint8Array;
}

/** Round 2. Both lists are in the order of the members' names. */
export interface Dealing {
  readonly dealer: string;
  /** The hash of each member file. Together they name the ceremony. */
  readonly members: readonly Uint8Array[];
  /** Feldman commitments. */
  readonly commitments: PerGroupKey<readonly Uint8Array[]>;
  /** For each member, its shares of all the keys. */
  readonly sealed: readonly Uint8Array[];
  readonly signature: Uint8Array;
}

const MEMBER_FORMAT = { format: "destiny-ceremony-member", version: 2 };
const DEALING_FORMAT = { format: "destiny-ceremony-dealing", version: 1 };
const NONE = new Uint8Array(0);

/** A name becomes part of file names, on file systems that may ignore case. */
const NAME = "a name of 1 to 40 lower-case letters, digits and hyphens";
export const memberNameField = z.string(NAME).check(z.regex(/^[a-z\d][a-z\d-]{0,39}$/, NAME));

const firstMemberSchema = z.strictObject({
  name: memberNameField,
  address: addressField,
  protocol: z.enum(PROTOCOL_NAMES),
  replicas: wholeField(1, REPLICAS_MAX),
  rules: rulesSchema,
  identityKey: hexField(32),
  signerKey: z.optional(hexField(32)),
  sealingKey: hexField(32),
  adminKey: hexField(32),
  pledge: hexField(32),
  signature: hexField(64),
});

const memberSchema = z.extend(firstMemberSchema, { joined: timeField });

/** A box has one slot per threshold key, and those that the protocol lacks hold zeros. */
export const SHARE_BYTES = 32;
export const BOX_BYTES = GROUP_KEYS.length * SHARE_BYTES;

function listOf(bytes: number): z.ZodMiniType<Uint8Array[]> {
  return z.array(hexField(bytes)).check(z.maxLength(REPLICAS_MAX));
}

const dealingSchema = z.strictObject({
  dealer: memberNameField,
  members: listOf(32),
  commitments: perGroupKey(listOf(48)),
  sealed: listOf(BOX_BYTES + SEAL_BYTES),
  signature: hexField(64),
});

function hashOf(purpose: string, fields: readonly (Field | string)[]): Uint8Array {
  const packed = fields.map((field) => (typeof field === "string" ? Buffer.from(field) : field));
  return sha256(packFields(`destiny/1/ceremony-${purpose}\0`, packed));
}

function counted(list: readonly Uint8Array[] = []): Field[] {
  return [list.length, ...list];
}

/** Named lines in a fixed order, for hashing and for saying which one differs. */
export function termLines({ protocol, replicas, rules }: Terms): [string, string | number][] {
  const names = (Object.keys(rules) as (keyof Rules)[]).sort();
  const ruleLines = names.map((name): [string, number] => [`rules.${name}`, rules[name]]);
  return [["protocol", protocol], ["replicas", replicas], ...ruleLines];
}

/** It covers the identity key, so that nobody can pledge a copy of another's dealing. */
export function pledgeOf(identityKey: Uint8Array, commitments: Dealing["commitments"]): Uint8Array {
  return hashOf("pledge", [identityKey, ...GROUP_KEYS.flatMap((key) => counted(commitments[key]))]);
}

/** What a member signs. It depends on the fields alone, however the file was saved. */
export function memberHash(member: Omit<MemberFile, "signature">): Uint8Array {
  const { name, address, identityKey, signerKey = NONE, sealingKey, adminKey, pledge } = member;
  const keys = [identityKey, signerKey, sealingKey, adminKey];
  const terms = termLines(member).flat();
  const joined = member.joined === undefined ? [] : ["joined", member.joined];
  return hashOf("member", [name, formatAddress(address), ...keys, pledge, ...terms, ...joined]);
}

export function dealingHash(dealing: Omit<Dealing, "signature">): Uint8Array {
  const { dealer, members, commitments, sealed } = dealing;
  const lists = [members, sealed, ...GROUP_KEYS.map((key) => commitments[key])];
  return hashOf("dealing", [dealer, ...lists.flatMap((list) => counted(list))]);
}

/** That of a member's file, and of the cluster file that it leads to. */
export function versionOf({ joined }: MemberFile): ClusterVersion {
  return joined === undefined ? 1 : 2;
}

export function memberToJson(member: MemberFile): object {
  return {
    ...MEMBER_FORMAT,
    version: versionOf(member),
    ...member,
    address: formatAddress(member.address),
  };
}

export function dealingToJson(dealing: Dealing): object {
  return { ...DEALING_FORMAT, ...dealing };
}

export function parseMember(json: unknown, source: string): MemberFile {
  const format = asClaimed(MEMBER_FORMAT, json);
  const schema = format.version === 1 ? firstMemberSchema : memberSchema;
  const member = parseFormat<MemberFile>(format, schema, json, source);
  if (verifyEd25519(member.identityKey, memberHash(member), member.signature)) return member;
  throw new ConfigError(
    `${source}: signature: the file was changed after ${member.name} signed it. ` +
      `Ask ${member.name} to send it again.`,
  );
}

/** Its signature is checked later, against its dealer's member file. */
export function parseDealing(json: unknown, source: string): Dealing {
  return parseFormat(DEALING_FORMAT, dealingSchema, json, source);
}
