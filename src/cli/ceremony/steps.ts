/** The three steps that each member takes on its own host. Each can be run again. */
import { accessSync, constants, existsSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import * as z from "zod/mini";
import { createClientKey, makeClientKey } from "../../files/client-key.js";
import { createJsonFile, fileError } from "../../files/json.js";
import { addressField, formatAddress, PORT_MAX } from "../../formats/cluster/address.js";
import { clusterToJson } from "../../formats/cluster/cluster.js";
import { DEFAULT_RULES, type Rules } from "../../formats/cluster/configuration.js";
import { ConfigError, parseFields } from "../../formats/cluster/fields.js";
import { checkProtocol, conflictIn } from "../../formats/cluster/settings.js";
import { fillReplicaDir } from "../../host/directories/new-replica.js";
import {
  DEFAULT_SIGNER_SOCKET,
  type LoadedReplica,
  loadReplica,
} from "../../host/directories/replica-dir.js";
import { whyUndialable } from "./dialable.js";
import {
  createExchange,
  dealingPath,
  memberPath,
  publish,
  readDealings,
  readRoster,
} from "./exchange.js";
import {
  combineDealings,
  disagreements,
  makeDealing,
  makeMember,
  makeSecrets,
} from "./joint-feldman.js";
import {
  type Dealing,
  dealingToJson,
  type MemberFile,
  memberNameField,
  memberToJson,
  termLines,
} from "./messages.js";
import { Workspace } from "./workspace.js";

export interface Places {
  /** This member's own directory, which becomes its replica's. */
  readonly dir: string;
  /** The folder of public files. */
  readonly exchange: string;
}

export interface JoinOptions extends Places {
  readonly name: string;
  readonly address: string;
  readonly protocol: string;
  readonly replicas: number;
  readonly rules?: Partial<Rules> | undefined;
}

const identitySchema = z.object({ name: memberNameField, address: addressField });

function requestOf(member: Parameters<typeof makeMember>[0]): string {
  return [member.name, formatAddress(member.address), ...termLines(member).flat()].join(" ");
}

/** Throws unless `path` is, or could be made, a directory that this user may write. */
function checkWritable(path: string): void {
  let existing = resolve(path);
  try {
    while (!statSync(existing, { throwIfNoEntry: false })) existing = dirname(existing);
    // The slash makes this fail for a file.
    accessSync(`${existing}/`, constants.W_OK | constants.X_OK);
  } catch (error) {
    throw fileError("write in", path, error);
  }
}

/** Makes this member's keys, and publishes its member file. */
export function joinCeremony(options: JoinOptions): { file: string; member: MemberFile } {
  const { dir, exchange, replicas } = options;
  const { name, address } = parseFields(identitySchema, options, "ceremony join");
  const protocol = checkProtocol(options.protocol);
  const rules = { ...DEFAULT_RULES, ...options.rules };
  const conflict = conflictIn(protocol, replicas, rules);
  if (conflict !== undefined) throw new ConfigError(conflict);
  if (address.port === PORT_MAX) {
    throw new ConfigError(`The port must be below ${PORT_MAX}: the status page takes the next.`);
  }
  const flaw = whyUndialable(address);
  if (flaw !== undefined) {
    throw new ConfigError(
      `${formatAddress(address)} ${flaw}. Give the address at which the others reach this host. ` +
        `To listen on another, change "listen" in replica.json after the ceremony.`,
    );
  }
  const asked = { name, address, protocol, replicas, rules };
  const workspace = new Workspace(dir);
  const file = memberPath(exchange, name);
  checkWritable(dir);
  checkWritable(exchange);
  if (!workspace.hasSecrets) {
    workspace.checkVacant();
    if (existsSync(file)) {
      throw new ConfigError(
        `${file} already exists. Choose another name, or remove it if it is old.`,
      );
    }
    const secrets = makeSecrets(asked);
    const joined = new Date().toISOString();
    workspace.create(makeMember({ ...asked, joined }, secrets), secrets);
  }
  const { member } = workspace.load();
  if (requestOf(member) !== requestOf(asked)) {
    throw new ConfigError(
      `${dir} has already joined, as ${member.name} at ${formatAddress(member.address)}, for ` +
        `${member.protocol} with ${member.replicas} replicas. To change anything, delete it and ` +
        `every copy of its member file, then join again.`,
    );
  }
  createExchange(exchange);
  publish(file, memberToJson(member));
  return { file, member };
}

/** A second set of recipients could learn enough shares to rebuild this member's polynomials. */
function checkSameRoster(roster: readonly MemberFile[], dealing: Dealing): void {
  const changed = disagreements(roster, dealing);
  if (changed.length === 0) return;
  throw new ConfigError(
    `This member has already dealt, and had different member files for ${changed.join(", ")}. ` +
      `Put those back, or hold a new ceremony in empty directories.`,
  );
}

/** Once every member file is in, publishes this member's dealing. */
export function dealShares({ dir, exchange }: Places): { file: string; roster: MemberFile[] } {
  const workspace = new Workspace(dir);
  const { member, secrets } = workspace.load();
  const roster = readRoster(exchange, member);
  let dealing = workspace.dealing();
  if (dealing === undefined) {
    dealing = makeDealing(member.name, roster, secrets);
    workspace.keepDealing(dealing);
  }
  checkSameRoster(roster, dealing);
  const file = dealingPath(exchange, member.name);
  publish(file, dealingToJson(dealing));
  return { file, roster };
}

function writeReplica(workspace: Workspace, exchange: string, into: string): void {
  const { member, secrets } = workspace.load();
  const own = workspace.dealing();
  if (own === undefined) {
    throw new ConfigError('This member has not dealt yet. Run "destiny ceremony deal" first.');
  }
  const roster = readRoster(exchange, member);
  checkSameRoster(roster, own);
  const dealings = readDealings(exchange, roster, own);
  const id = roster.indexOf(member);
  const { cluster, replica, signer } = combineDealings(roster, dealings, id, secrets);
  const settings = {
    listen: member.address,
    statusListen: { host: "127.0.0.1", port: member.address.port + 1 },
    signerSocket: signer && DEFAULT_SIGNER_SOCKET,
  };
  fillReplicaDir(into, { id, cluster, secrets: replica, ...settings }, signer);
  createClientKey(join(into, "client.key"), makeClientKey(secrets.admin));
  createJsonFile(join(into, "cluster.json"), clusterToJson(cluster));
}

/** Once every dealing is in, checks them and turns `dir` into a replica's directory. */
export function finishCeremony({ dir, exchange }: Places): LoadedReplica {
  const workspace = new Workspace(dir);
  try {
    workspace.install((staging) => writeReplica(workspace, exchange, staging));
  } catch (error) {
    throw fileError("finish the ceremony in", dir, error);
  }
  if (existsSync(join(dir, "replica.json"))) return loadReplica(dir);
  throw new ConfigError(`${dir} has not joined a ceremony. Run "destiny ceremony join" first.`);
}
