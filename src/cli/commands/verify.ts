import type { Command } from "commander";
import { readResult } from "../../apps/kv/client.js";
import { type Command as KvCommand, decodeCommand, decodeStrictly } from "../../apps/kv/codec.js";
import { RELATIONS } from "../../apps/kv/txn.js";
import { entryOf } from "../../client/access.js";
import { proofChecker } from "../../client/proofs.js";
import { loadCluster } from "../../files/json.js";
import { isCanonicalAccess } from "../../formats/access-command.js";
import { decode } from "../../formats/codec.js";
import { AccessCommand } from "../../formats/generated/client.js";
import type { KvOperation } from "../../formats/generated/kv.js";
import { checkReceipt, type VerifiedReceipt } from "../../formats/receipt.js";
import { clusterPath } from "../client-files.js";
import { dirOption, examples } from "../flags.js";
import { readJsonInput } from "../input.js";
import { jsonLine, notify, print, table } from "../output.js";
import { RECEIPT_FILE_BYTES_MAX } from "../receipt-file.js";

/** The proved bytes, decoded. */
interface Reading {
  readonly as: "key-value" | "access";
  readonly command: object;
  readonly result: object | undefined;
  /** False if the command is in another encoding than its one, which other decoders may misread. */
  readonly canonical: boolean;
}

const LINE_LENGTH_MAX = 2000;
const AMBIGUOUS =
  "WARNING: the command is not in its canonical encoding, so another decoder may read it as a " +
  "different command. Trust no reading of its bytes but this one.";

function fieldsOf({ $case: op, value }: KvCommand): object {
  if (op === "incr") return { op, key: value.key, by: value.by || "1" };
  if (op !== "txn") return { op, ...value };
  const branch = (list: KvOperation[]): unknown[] => list.map(({ body }) => body && fieldsOf(body));
  const compare = value.compare.map(({ key, relation, operand }) => ({
    key,
    op: RELATIONS[relation],
    ...(operand && { [operand.$case]: operand.value }),
  }));
  return { op, compare, success: branch(value.success), failure: branch(value.failure) };
}

function readingOf({ target, command, result, failed }: VerifiedReceipt): Reading | undefined {
  if (target === "access") {
    const body = decode(AccessCommand, command)?.body;
    if (!body) return undefined;
    const grant = body.$case === "grant" ? entryOf(body.value) : {};
    const canonical = isCanonicalAccess(body, command);
    return { as: "access", command: { op: body.$case, ...grant }, result: undefined, canonical };
  }
  const decoded = decodeCommand(command);
  if (!decoded) return undefined;
  try {
    const answer = failed ? undefined : readResult(decoded, result);
    const canonical = decodeStrictly(command) !== "not-canonical";
    return { as: "key-value", command: fieldsOf(decoded), result: answer, canonical };
  } catch {
    // The command is another application's, and only looks like one of the store's.
    return undefined;
  }
}

function shortened(value: unknown): string {
  const line = jsonLine(value);
  if (line.length <= LINE_LENGTH_MAX) return line;
  return `${line.slice(0, LINE_LENGTH_MAX)}... (cut short; --json prints it all)`;
}

/** Everything printed comes from what `checkReceipt` gives back, and nothing from the file itself. */
async function verify(
  file: string,
  flags: { dir: string; cluster?: string; json?: boolean },
): Promise<void> {
  const cluster = loadCluster(clusterPath(flags));
  const { json, source } = await readJsonInput(file, "receipt", RECEIPT_FILE_BYTES_MAX);
  const proved = checkReceipt(json, cluster, proofChecker(cluster), source);
  const reading = readingOf(proved);
  const ambiguous = reading?.canonical === false;
  if (flags.json) {
    if (ambiguous) notify(AMBIGUOUS);
    return print(jsonLine({ valid: true, ...proved, reading }));
  }
  const rows = [
    ["Cluster", proved.cluster],
    ["Proved", `in block ${proved.height}. The command may have run in any earlier block`],
    ...(proved.signers ? [["Signers", `replicas ${proved.signers.join(", ")}`]] : []),
    ["Client", proved.client],
    ["Session", proved.session],
    ["Number", String(proved.number)],
    ["Outcome", proved.failed ? "FAILED: the command was refused and changed nothing" : "done"],
    ["Command", shortened(reading?.command ?? proved.command)],
    ["Result", shortened(reading?.result ?? proved.result)],
  ];
  print("Receipt verified: the cluster gave this result to this client's command.", table(rows));
  if (ambiguous) print(AMBIGUOUS);
  if (reading?.as !== "key-value") return;
  print("The bytes are read as the key-value store's; a receipt does not name the application.");
}

export function define(command: Command): void {
  examples(command, "destiny verify r.json --cluster .destiny/cluster.json")
    .argument("<file>", 'the receipt; "-" reads standard input')
    .option("--cluster <file>", "the cluster file (default: DIR/cluster.json)")
    .addOption(dirOption())
    .option("--json", "print JSON")
    .action(verify);
}
