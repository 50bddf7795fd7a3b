/** What makes two cluster files the same cluster. Runs in a browser. */
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, utf8ToBytes } from "@noble/hashes/utils.js";
import { GROUP_KEYS, type PerGroupKey } from "../keys.js";
import { type Field, packFields } from "../signed-bytes.js";
import type { ClusterConfiguration } from "./configuration.js";
import { quote } from "./fields.js";

/** The configuration as a few named lines, so that a mismatch can be named. Keys appear as hashes. */
export type Summary = Readonly<Record<string, string>>;

/** Named one by one, so that a rule added with a default changes no existing fingerprint. */
const VERSION_1_RULES = [
  "pipelineDepth",
  "window",
  "checkpointInterval",
  "probationSlots",
  "listedVotesMax",
  "sessionsPerKey",
  "snapshotLogBytes",
] as const;

const NONE = new Uint8Array(0);
const HASH_LENGTH = 64;

function hashOf(fields: readonly Field[]): Uint8Array {
  return sha256(packFields("destiny/1/cluster\0", fields));
}

function inOrder(keys: PerGroupKey<Uint8Array>): Uint8Array[] {
  return GROUP_KEYS.map((key) => keys[key] ?? NONE);
}

/** Version 1 has none of these lines, not even that of its version. */
function laterLines({ version, previous, created, app }: ClusterConfiguration): Summary {
  if (version === 1) return {};
  const hash = app?.hash ? ` ${bytesToHex(app.hash)}` : "";
  return {
    version: String(version),
    ...(previous && { previous: bytesToHex(previous) }),
    ...(created && { created }),
    ...(app && { app: `${app.name} ${app.version}${hash}` }),
  };
}

export function summaryOf(configuration: ClusterConfiguration): Summary {
  const { protocol, epoch, rules, replicas, groupKeys, clients } = configuration;
  const line = (fields: readonly Field[]): string => bytesToHex(hashOf(fields));
  return {
    ...laterLines(configuration),
    protocol,
    epoch: String(epoch),
    replicas: String(replicas.length),
    ...Object.fromEntries(VERSION_1_RULES.map((name) => [`rules.${name}`, String(rules[name])])),
    "replicas.identityKey": line(replicas.map((replica) => replica.identityKey)),
    "replicas.signerKey": line(replicas.map((replica) => replica.signerKey ?? NONE)),
    "replicas.publicShares": line(replicas.flatMap((replica) => inOrder(replica.publicShares))),
    groupKeys: line(inOrder(groupKeys)),
    clients: line(clients.flatMap((c) => [c.key, utf8ToBytes(c.name), utf8ToBytes(c.role)])),
  };
}

/** The hash of each name and its line, in order of name. */
export function fingerprintOf(summary: Summary): Uint8Array {
  const lines = Object.entries(summary).sort(([a], [b]) => (a < b ? -1 : 1));
  return hashOf(lines.flat().map((text) => utf8ToBytes(text)));
}

/** One phrase per line that differs, such as `rules.window is "32", not "64"`. */
export function differences(found: Summary, expected: Summary): string[] {
  return Object.keys({ ...expected, ...found })
    .filter((name) => found[name] !== expected[name])
    .map((name) => {
      const [is, was] = [found[name], expected[name]];
      if (is === undefined) return `${name} was ${quote(was)}`;
      if (was === undefined) return `${name} is new`;
      return was.length === HASH_LENGTH
        ? `${name} differs`
        : `${name} is ${quote(is)}, not ${quote(was)}`;
    });
}
