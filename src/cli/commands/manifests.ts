import { type Command, InvalidArgumentError } from "commander";
import { loadCluster } from "../../files/json.js";
import { REPLICAS_MAX } from "../../formats/limits.js";
import { UsageError } from "../exit.js";
import { examples, wholeNumber } from "../flags.js";
import { manifestsOf } from "../manifests/kubernetes.js";

interface Flags {
  readonly cluster: string;
  readonly image: string;
  readonly name: string;
  readonly only?: number[];
  readonly app?: string;
  readonly disk: number;
  readonly cpus: number;
}

/** Short enough for the suffixes that replicas and Kubernetes add. */
function objectName(text: string): string {
  if (/^[a-z]([a-z\d-]{0,38}[a-z\d])?$/.test(text)) return text;
  throw new InvalidArgumentError('Give up to 40 of a-z, 0-9 and "-", starting with a letter.');
}

function imageName(text: string): string {
  if (/^[\w.:/@[\]-]+$/.test(text)) return text;
  throw new InvalidArgumentError("Give an image such as registry.example.org/destiny:1.");
}

function pathInImage(text: string): string {
  if (/^\P{Cc}+$/u.test(text)) return text;
  throw new InvalidArgumentError("Give a path such as /opt/app/ledger.mjs.");
}

function replicaIds(text: string): number[] {
  return [...new Set(text.split(",").map(wholeNumber(0, REPLICAS_MAX - 1)))];
}

function run({ cluster: file, image, name, only, app, disk, cpus }: Flags): void {
  const cluster = loadCluster(file);
  const ids = only ?? [...cluster.replicas.keys()];
  const last = cluster.replicas.length - 1;
  const unknown = ids.find((id) => id > last);
  if (unknown !== undefined) {
    throw new UsageError(`--only names replica ${unknown}, but ${file} has replicas 0 to ${last}`);
  }
  process.stdout.write(manifestsOf(cluster, { name, image, ids, app, diskGib: disk, cpus }));
}

export function define(command: Command): void {
  examples(command, "destiny manifests --cluster cluster.json --image destiny:1 > destiny.json")
    .description(
      "Print Kubernetes manifests for a cluster. docs/kubernetes.md has the other steps.",
    )
    .requiredOption("--cluster <file>", "the cluster file")
    .requiredOption("--image <image>", "an image built from the Dockerfile", imageName)
    .option("--name <name>", "replica i's objects are called NAME-i", objectName, "destiny")
    .option("--only <ids>", "the replicas that run here, such as 0,2 (default: all)", replicaIds)
    .option("--app <module>", "the application's path in the image", pathInImage)
    .option("--disk <gib>", "each replica's data volume, in GiB", wholeNumber(1, 2 ** 20), 20)
    .option("--cpus <count>", "the cores that each replica asks for", wholeNumber(1, 64), 2)
    .action(run);
}
