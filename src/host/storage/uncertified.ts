/**
 * A backup that is one member's word: the chunks of one replica's state, which nobody has signed.
 * A note takes the place of the index, so nothing that looks for a certificate finds a snapshot.
 */
import { join } from "node:path";
import * as z from "zod/mini";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { BlockRules } from "../../core/rules/block-rules.js";
import { CHUNKS_MAX, listSegments, type SnapshotContents } from "../../core/rules/manifest.js";
import { PROGRESS_ROW } from "../../core/rules/rows.js";
import { sha256 } from "../../crypto/sha256.js";
import { syncDirectory } from "../../files/directory-sync.js";
import { createJsonFile, readJsonFile } from "../../files/json.js";
import { HASH_BYTES, toHex } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { hexField, parseFormat, wholeField } from "../../formats/cluster/fields.js";
import { REPLICAS_MAX } from "../../formats/limits.js";
import { hasFile, openSnapshot, type Snapshot, writeInto } from "./backup.js";
import { mismatch } from "./errors.js";
import { snapshotRules } from "./log-tail.js";
import { chunkName } from "./snapshot-files.js";
import type { StoppedReplica } from "./stopped-replica.js";
import type { OwnSegments } from "./stopped-state.js";

const NOTE_NAME = "uncertified.json";
const FORMAT = { format: "destiny-uncertified-backup", version: 1 };

const noteSchema = z.strictObject({
  cluster: hexField(HASH_BYTES),
  replica: wholeField(0, REPLICAS_MAX - 1),
  height: wholeField(0, Number.MAX_SAFE_INTEGER),
  root: hexField(HASH_BYTES),
});

export interface Uncertified extends Snapshot {
  /** The fingerprint of the cluster that the replica belonged to. */
  readonly cluster: Uint8Array;
  readonly replica: number;
}

/** Undefined if the folder is not such a backup. */
export function openUncertified(folder: string): Uncertified | undefined {
  const path = join(folder, NOTE_NAME);
  if (!hasFile(path)) return undefined;
  const { height, root, ...origin } = parseFormat(FORMAT, noteSchema, readJsonFile(path), path);
  return { ...openSnapshot(folder, root, height), ...origin };
}

export function checkOrigin({ folder, cluster }: Uncertified, { fingerprint }: Cluster): void {
  if (toHex(cluster) === fingerprint) return;
  throw mismatch(
    folder,
    `comes from the cluster with fingerprint ${toHex(cluster)}, but the cluster file has ` +
      `${fingerprint}. Give the cluster file that the replica ran with.`,
  );
}

function checkCount(chunks: number): void {
  if (chunks <= CHUNKS_MAX) return;
  throw new Error('The state is too large for a backup. "destiny export" can print it.');
}

async function cutRows(
  source: StoppedReplica,
  rules: BlockRules,
  folder: string,
): Promise<SnapshotContents> {
  const chunks: Uint8Array[] = [];
  const cutter = rules.chunkCutter((chunk) => {
    const hash = sha256(chunk);
    checkCount(chunks.push(hash));
    writeInto(folder, chunkName(hash), chunk);
  });
  for await (const rows of source.rows()) for (const row of rows) cutter.add(row);
  cutter.cut();
  return { bytes: cutter.bytes, chunks, streams: [] };
}

async function copySegments(
  segments: OwnSegments,
  folder: string,
  signal: AbortSignal,
): Promise<SnapshotContents> {
  const { tails, ...contents } = listSegments(sha256, segments.contents);
  checkCount(contents.chunks.length);
  for (const { hash, data } of tails) writeInto(folder, chunkName(hash), data);
  for (const hash of segments.contents.flatMap(({ sealed }) => sealed)) {
    await nextTurn();
    signal.throwIfAborted();
    writeInto(folder, chunkName(hash), segments.read(hash));
  }
  return contents;
}

/**
 * Writes into an existing folder. The chunks are those of a snapshot, so replicas that agree at one
 * height give one root.
 */
export async function writeUncertified(
  source: StoppedReplica,
  { id, cluster }: { readonly id: number; readonly cluster: Cluster },
  folder: string,
  signal: AbortSignal,
): Promise<Uncertified> {
  if (!source.get(PROGRESS_ROW))
    throw new Error(`Replica ${id} has run no block, and has nothing to save.`);
  const rules = snapshotRules(cluster, source.application);
  const contents = await (source.segments
    ? copySegments(source.segments, folder, signal)
    : cutRows(source, rules, folder));
  const { height, cursors } = rules.readHead(source);
  const { manifest, encoded, root } = rules.writeManifest(height, contents, cursors);
  writeInto(folder, chunkName(root), encoded);
  syncDirectory(folder);
  const origin = { cluster: cluster.domain.cluster, replica: id };
  createJsonFile(join(folder, NOTE_NAME), { ...FORMAT, ...origin, height, root });
  return { folder, root, manifest, ...origin };
}
