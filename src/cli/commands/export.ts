import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { type Command, Option } from "commander";
import { kvApp, parseRow, REVISION_BYTES } from "../../apps/kv/app.js";
import { loadCluster } from "../../files/json.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import {
  certificateIn,
  isSigned,
  openBackup,
  openSnapshot,
  type Snapshot,
} from "../../host/storage/backup.js";
import { MARKER_NAME, readMarker } from "../../host/storage/data-directory.js";
import { withoutRemedy } from "../../host/storage/errors.js";
import { lookAt } from "../../host/storage/permissions.js";
import { entriesIn, type Entry, rowsOf } from "../../host/storage/snapshot-rows.js";
import { checkOrigin, openUncertified } from "../../host/storage/uncertified.js";
import { csvCell } from "../csv.js";
import { examples } from "../flags.js";
import { counted, describeShortfall, MEMBERS_WORD, withStoppedReplica } from "../members-word.js";
import { jsonLine, notify, printable, write } from "../output.js";
import { interruptible } from "../signals.js";
import { argumentBytes, quotedOption, type SpellingFlags } from "../spelling.js";
import { describeBackup, issuerOf } from "./backup.js";

interface Flags extends SpellingFlags {
  readonly prefix: string;
  readonly format: "ndjson" | "csv";
  readonly cluster?: string;
  readonly app?: string;
}

/** What the rows rest on. Each carries it, so that it stays with them in a file. */
type Trust = "certified" | "one-member" | "unchecked";

/** Only an application that took the store's name can have a row too short for a revision. */
function asStored({ key, value }: Entry): Entry & { revision: number | undefined } {
  if (value.length < REVISION_BYTES) return { key, value, revision: undefined };
  const stored = parseRow(value);
  return { key, value: stored.value, revision: stored.revision };
}

/** Gives the number of rows, or undefined if the reader has gone or a write has failed. */
async function printRows(
  pages: AsyncIterable<Entry[]>,
  { application, trust, format }: { application: string; trust: Trust } & Pick<Flags, "format">,
  signal: AbortSignal,
): Promise<number | undefined> {
  const send = (text: string): Promise<boolean> => writeUnless(signal, text);
  const isStore = application === kvApp.name;
  const heading = isStore ? "key,value,revision,trust\n" : "key,value,trust\n";
  if (format === "csv" && !(await send(heading))) return undefined;
  let count = 0;
  for await (const entries of pages) {
    const lines = entries.map((entry) => {
      const row = { ...(isStore ? asStored(entry) : entry), trust };
      return `${format === "csv" ? Object.values(row).map(csvCell).join(",") : jsonLine(row)}\n`;
    });
    if (!(await send(lines.join("")))) return undefined;
    count += entries.length;
  }
  return count;
}

interface Found {
  readonly path: string;
  readonly cluster: Cluster;
}

/** The one in the folder itself comes last, since it is only as sound as the folder. */
function* clustersNear(folder: string): Generator<Found> {
  const homes = ["..", "../..", "../../.."].map((up) => resolve(folder, up));
  for (const home of [process.env["DESTINY_DIR"] || ".destiny", ".", ...homes, folder]) {
    const path = resolve(home, "cluster.json");
    try {
      if (existsSync(path)) yield { path, cluster: loadCluster(path) };
    } catch {
      // Nobody named this file, and it may be another program's.
    }
  }
}

function findCluster(folder: string, fits: (cluster: Cluster) => boolean): Found | undefined {
  for (const found of clustersNear(folder)) if (fits(found.cluster)) return found;
  return undefined;
}

/** Opens a backup, and says on standard error what it rests on. */
function openFolder(folder: string, clusterFile: string | undefined): [Snapshot, Trust] {
  const named =
    clusterFile === undefined
      ? undefined
      : { path: clusterFile, cluster: loadCluster(clusterFile) };
  const word = openUncertified(folder);
  if (word) {
    if (named) checkOrigin(word, named.cluster);
    notify(`${MEMBERS_WORD}: replica ${word.replica}, ${describeBackup(word)}`);
    return [word, "one-member"];
  }
  const certificate = certificateIn(folder);
  const found = named ?? findCluster(folder, (near) => isSigned(certificate, issuerOf(near)));
  if (!found) {
    const snapshot = openSnapshot(folder, certificate.root, certificate.height);
    notify(`Unchecked: ${describeBackup(snapshot)}`);
    notify("No cluster file nearby has the key that signed it, if any did. Give --cluster.");
    return [snapshot, "unchecked"];
  }
  const backup = openBackup(folder, issuerOf(found.cluster));
  notify(`Certified by the cluster in ${found.path}: ${describeBackup(backup)}`);
  if (!named) notify(`See that this is your cluster's fingerprint: ${found.cluster.fingerprint}`);
  return [backup, "certified"];
}

/** The data directory that `dir` is or holds, unless it should be a backup. */
function dataIn(dir: string): string | undefined {
  const has = (name: string): boolean => lookAt(join(dir, name)) !== undefined;
  if (!lookAt(dir)?.isDirectory()) {
    throw new Error(`There is no directory ${dir}. Name a backup, or a replica's directory.`);
  }
  if (has("replica.json") || has(`data/${MARKER_NAME}`)) return join(dir, "data");
  if (has(MARKER_NAME) || has("state")) return dir;
  if (!has("replica-0")) return undefined;
  throw new Error(`${dir} holds a whole cluster. Name one replica: ${join(dir, "replica-0")}`);
}

function clusterOfReplica(dir: string, dataDir: string): Cluster | undefined {
  const fingerprint = readMarker(dataDir).owner?.cluster;
  const near = findCluster(dataDir, (cluster) => cluster.fingerprint === fingerprint)?.cluster;
  try {
    return near ?? loadReplicaSettings(dir).cluster;
  } catch {
    // The state can be read without it, and the user is told what that leaves out.
    return undefined;
  }
}

async function exportReplica(
  dir: string,
  dataDir: string,
  prefix: Uint8Array,
  { format, cluster: clusterFile, app }: Flags,
): Promise<number | undefined> {
  const cluster =
    clusterFile === undefined ? clusterOfReplica(dir, dataDir) : loadCluster(clusterFile);
  return interruptible((signal) =>
    withStoppedReplica({ dataDir, cluster, app }, signal, async (replica) => {
      const { application, height, shortfall, damage } = replica;
      notify(`${MEMBERS_WORD}: application "${printable(application)}" at height ${height}`);
      if (shortfall) notify(`warning: ${describeShortfall(shortfall, application)}`);
      const what = { application, trust: "one-member", format } as const;
      const count = await printRows(replica.entries(prefix), what, signal);
      if (damage) throw new Error(`${damage.message} Rows may be wrong or missing.`);
      return count;
    }),
  );
}

/** A reader that has paused must not keep an interrupted export from cleaning up. */
function writeUnless(signal: AbortSignal, text: string): Promise<boolean> {
  return new Promise((resolve) => {
    const giveUp = (): void => resolve(false);
    if (signal.aborted) return giveUp();
    signal.addEventListener("abort", giveUp);
    void write(text).then((written) => {
      signal.removeEventListener("abort", giveUp);
      resolve(written);
    });
  });
}

function exportBackup(
  folder: string,
  prefix: Uint8Array,
  flags: Flags,
): Promise<number | undefined> {
  const [snapshot, trust] = openFolder(folder, flags.cluster);
  const { application } = snapshot.manifest;
  return interruptible((signal) => {
    const entries = entriesIn((start) => rowsOf(snapshot, start, signal), prefix);
    return printRows(entries, { application, trust, format: flags.format }, signal);
  });
}

async function run(dir: string, flags: Flags): Promise<void> {
  const prefix = argumentBytes(flags.prefix, "prefix", flags);
  const dataDir = dataIn(dir);
  if (dataDir === undefined && flags.app !== undefined) {
    notify("warning: --app has no effect on a backup, which holds no blocks to run.");
  }
  try {
    const count = await (dataDir === undefined
      ? exportBackup(dir, prefix, flags)
      : exportReplica(dir, dataDir, prefix, flags));
    if (count !== undefined) notify(`Exported ${counted(count, "row")}.`);
  } catch (error) {
    throw withoutRemedy(error);
  }
}

export function define(command: Command): void {
  const formats = new Option(
    "--format <format>",
    "one JSON object a line, or CSV for a spreadsheet",
  )
    .choices(["ndjson", "csv"])
    .default("ndjson");
  examples(
    command,
    "destiny export monday --cluster .destiny/cluster.json > rows.ndjson",
    "destiny export .destiny/replica-0 --prefix users/ --format csv > users.csv",
  )
    .description(
      "Print an application's rows, in order of key. A backup's are certified if a cluster file " +
        "checks its signature. A replica's are one member's word. Each row says which.",
    )
    .argument("<dir>", "a backup, or the directory of a stopped replica")
    .option("--prefix <prefix>", "only keys that begin with this", "")
    .addOption(quotedOption())
    .addOption(formats)
    .option("--cluster <file>", "the cluster file (default: one that is near and fits)")
    .option("--app <module>", "runs the blocks that a killed replica has only in its log")
    .action(run);
}
