/** The folder of public files that members copy between them, by any means. */
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { createJsonFile, fileError, readJsonFile } from "../../files/json.js";
import { equalBytes, toHex } from "../../formats/bytes.js";
import { formatAddress } from "../../formats/cluster/address.js";
import { toJson } from "../../formats/cluster/cluster.js";
import { ConfigError, quote } from "../../formats/cluster/fields.js";
import { KIB, MIB, REPLICAS_MAX } from "../../formats/limits.js";
import { usesSigner } from "../../formats/protocols.js";
import {
  type Dealing,
  type MemberFile,
  memberHash,
  parseDealing,
  parseMember,
  termLines,
  versionOf,
} from "./messages.js";

const MEMBER_SUFFIX = ".member.json";
const MEMBER_BYTES_MAX = 64 * KIB;
const DEALING_BYTES_MAX = 2 * MIB;

export function memberPath(exchange: string, name: string): string {
  return join(exchange, `${name}${MEMBER_SUFFIX}`);
}

export function dealingPath(exchange: string, name: string): string {
  return join(exchange, `${name}.dealing.json`);
}

export function createExchange(exchange: string): void {
  try {
    mkdirSync(exchange, { recursive: true });
  } catch (error) {
    throw fileError("create", exchange, error);
  }
}

/** Writing the same file again is harmless. A different one is never replaced. */
export function publish(path: string, json: object): void {
  if (existsSync(path) && isDeepStrictEqual(readJsonFile(path), toJson(json))) return;
  createJsonFile(path, json);
}

function readMembers(exchange: string): MemberFile[] {
  let files: string[];
  try {
    // Archives made on macOS add a hidden twin of each file.
    files = readdirSync(exchange).filter((f) => f.endsWith(MEMBER_SUFFIX) && !f.startsWith("."));
  } catch (error) {
    throw fileError("read", exchange, error);
  }
  if (files.length > REPLICAS_MAX) {
    throw new ConfigError(`${exchange} holds more than the limit of ${REPLICAS_MAX} member files`);
  }
  return files.map((file) => {
    const path = join(exchange, file);
    return parseMember(readJsonFile(path, MEMBER_BYTES_MAX), path);
  });
}

function checkTerms(member: MemberFile, own: MemberFile): void {
  if (versionOf(member) !== versionOf(own)) {
    const older = versionOf(member) < versionOf(own) ? member : own;
    throw new ConfigError(
      `${older.name} joined with an older release, which makes version 1 clusters. ` +
        `That member must upgrade destiny-bft, and join again in an empty directory.`,
    );
  }
  const theirs = new Map(termLines(member));
  for (const [term, value] of termLines(own)) {
    if (theirs.get(term) === value) continue;
    throw new ConfigError(
      `${member.name} joined with ${term} ${quote(theirs.get(term))}, and this member with ` +
        `${quote(value)}. Whoever is wrong must join again, in an empty directory.`,
    );
  }
  if (usesSigner(own.protocol) !== (member.signerKey !== undefined)) {
    throw new ConfigError(`The member file of ${member.name} is bad: signerKey does not fit it`);
  }
}

function checkDistinct(roster: readonly MemberFile[]): void {
  const owners = new Map<string, MemberFile>();
  for (const member of roster) {
    const claims = [`name ${member.name}`, `address ${formatAddress(member.address)}`];
    for (const key of [member.identityKey, member.signerKey, member.sealingKey, member.adminKey]) {
      if (key) claims.push(`key ${toHex(key)}`);
    }
    for (const claim of claims) {
      const owner = owners.get(claim);
      if (owner) {
        throw new ConfigError(
          `The member files of ${owner.name} and ${member.name} both have the ${claim}. ` +
            `Remove the wrong one. If needed, that member joins again in an empty directory.`,
        );
      }
      owners.set(claim, member);
    }
  }
}

/** Every member, in order of name, which gives the replica ids. */
export function readRoster(exchange: string, own: MemberFile): MemberFile[] {
  const others = readMembers(exchange).filter((m) => !equalBytes(memberHash(m), memberHash(own)));
  const roster = [own, ...others].sort((a, b) => (a.name < b.name ? -1 : 1));
  for (const member of others) checkTerms(member, own);
  checkDistinct(roster);
  if (roster.length !== own.replicas) {
    const advice = roster.length < own.replicas ? "Collect the others" : "Remove the strangers";
    throw new ConfigError(
      `Expected ${own.replicas} members, and ${exchange} has the NAME${MEMBER_SUFFIX} of ` +
        `${roster.length}: ${roster.map(({ name }) => name).join(", ")}. ${advice}, then run this again.`,
    );
  }
  return roster;
}

/** One per member, in the roster's order. */
export function readDealings(
  exchange: string,
  roster: readonly MemberFile[],
  own: Dealing,
): Dealing[] {
  const names = roster.map(({ name }) => name);
  const missing = names.filter((n) => n !== own.dealer && !existsSync(dealingPath(exchange, n)));
  if (missing.length > 0) {
    throw new ConfigError(
      `${exchange} lacks ${missing.map((name) => dealingPath("", name)).join(", ")}. ` +
        `Collect every member's dealing, then run this again.`,
    );
  }
  return names.map((name) => {
    if (name === own.dealer) return own;
    const path = dealingPath(exchange, name);
    const dealing = parseDealing(readJsonFile(path, DEALING_BYTES_MAX), path);
    if (dealing.dealer === name) return dealing;
    throw new ConfigError(`${path}: dealer: expected "${name}", found "${dealing.dealer}"`);
  });
}
