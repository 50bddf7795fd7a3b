import { readFileSync, statSync } from "node:fs";
import { relative, sep } from "node:path";
import type { Command } from "commander";
import * as z from "zod/mini";
import { sha256 } from "../../crypto/sha256.js";
import { fileError, readJsonFile } from "../../files/json.js";
import { toHex } from "../../formats/bytes.js";
import { formatAddress } from "../../formats/cluster/address.js";
import { parseFields } from "../../formats/cluster/fields.js";
import { rulesSchema } from "../../formats/cluster/settings.js";
import { sizesOf, usesSigner } from "../../formats/protocols.js";
import { isPackFile } from "../../loading/source-kinds.js";
import { whyUndialable } from "../ceremony/dialable.js";
import type { Terms } from "../ceremony/messages.js";
import { dealShares, finishCeremony, joinCeremony, type Places } from "../ceremony/steps.js";
import { examples, replicaCount } from "../flags.js";
import { notify, print, shellWord } from "../output.js";
import { chooseProtocol } from "../protocol-choice.js";
import { interruptible } from "../signals.js";
import { trustStatement } from "../trust.js";

interface JoinFlags extends Places {
  readonly name: string;
  readonly address: string;
  readonly replicas: number;
  readonly protocol: string;
  readonly rules?: string;
}

const JOIN_EXAMPLE =
  "destiny ceremony join --dir replica --name acme --address acme.example:7400 " +
  "--protocol dqpbft --replicas 4";

function nextStep(step: string, { dir, exchange }: Places): string {
  return `  destiny ceremony ${step} --dir ${shellWord(dir)} --exchange ${shellWord(exchange)}`;
}

/** A member runs its own host, so it is just the party whom a signer cannot withstand. */
function trustInMembers({ protocol, replicas }: Terms): string[] {
  const statement = trustStatement(protocol, replicas);
  if (!usesSigner(protocol)) return [statement];
  const needed = Math.max(replicas, 3 * sizesOf(protocol, replicas).faults + 1);
  return [
    statement,
    "",
    "Each member is root on its own host, so any one member can break this cluster. If that is",
    `more than you trust them with, ${needed} members must join afresh in empty directories, with`,
    `  --protocol dqpbft --replicas ${needed}`,
  ];
}

function join(flags: JoinFlags): void {
  chooseProtocol(flags.protocol, [flags.replicas]);
  // The wrong file could be a key's, so no value is shown.
  const rules =
    flags.rules === undefined
      ? undefined
      : parseFields(z.partial(rulesSchema), readJsonFile(flags.rules), flags.rules, {
          secret: true,
        });
  const { file, member } = joinCeremony({ ...flags, rules });
  if (relative(flags.exchange, flags.dir).split(sep)[0] !== "..") {
    notify(
      `warning: ${flags.dir} holds this member's secrets, and lies within ${flags.exchange}. ` +
        `Send single files, and never that folder.`,
    );
  }
  print(
    ...trustInMembers(member),
    "",
    `Wrote ${file}. It holds no secret: send it to every other member.`,
    "Put theirs beside it, then run:",
    nextStep("deal", flags),
  );
}

function deal(flags: Places): void {
  const { file, roster } = dealShares(flags);
  // The first release let a member join with any address.
  for (const { name, address } of roster) {
    const flaw = whyUndialable(address);
    if (flaw === undefined) continue;
    notify(`warning: The address of ${name} ${flaw}. Change it in cluster.json at the end.`);
  }
  print(
    "Members:",
    ...roster.map((m, id) => `  ${id}  ${m.name}  ${formatAddress(m.address)}`),
    "",
    `Wrote ${file}. Its shares are encrypted: send it to every other member.`,
    "Put theirs beside it, then run:",
    nextStep("finish", flags),
  );
}

/** The file is not loaded: it may be another member's, and this process holds the secrets. */
function hashOfApp(path: string): string {
  try {
    if (!statSync(path).isFile()) throw new Error("it is not a file. Name the application's pack");
    return toHex(sha256(readFileSync(path)));
  } catch (error) {
    throw fileError("read", path, error);
  }
}

function finish(flags: Places & { readonly app?: string }): void {
  const { app } = flags;
  const hashes = app === undefined ? [] : [`SHA-256 of ${app}: ${hashOfApp(app)}`];
  const { id, cluster, signerSocket } = finishCeremony(flags);
  if (app !== undefined && !isPackFile(app)) {
    notify(`warning: ${app} is not a pack, so replicas will compare only its name and version.`);
  }
  const dir = shellWord(flags.dir);
  print(
    trustStatement(cluster.protocol, cluster.replicas.length),
    "",
    `${flags.dir} is the directory of replica ${id}. Its client.key is an admin's key.`,
    "",
    `Fingerprint: ${cluster.fingerprint}`,
    ...hashes,
    "",
    `Compare ${app ? "both" : "it"} with every other member, in person or on a call. ` +
      "Only if all agree, run:",
    ...(signerSocket === undefined ? [] : [`  destiny signer --dir ${dir}`]),
    `  destiny replica --dir ${dir} --app ${shellWord(app ?? "FILE")}`,
  );
  if (app === undefined) {
    print("FILE is the members' application. For the key-value store, leave out --app FILE.");
  }
}

/** A step is synchronous, so Ctrl-C waits for its end, and leaves no draft of a file. */
function whole<Flags>(step: (flags: Flags) => void): (flags: Flags) => Promise<void> {
  return (flags) => interruptible(() => step(flags));
}

export function define(command: Command): void {
  const step = (name: string, description: string): Command =>
    command
      .command(name)
      .description(description)
      .requiredOption("--dir <dir>", "this member's directory, which becomes its replica's")
      .option("--exchange <folder>", "the folder of files that members swap", "exchange");

  const first = step("join", "Step 1: make this member's keys and its member file")
    .requiredOption("--name <name>", "this member's name: lower-case letters, digits and hyphens")
    .requiredOption("--address <host:port>", "where the others dial its replica")
    .requiredOption("--replicas <n>", "how many members there are", replicaCount)
    .option("--protocol <name>", "dqpbft and dqsbft trust no member's host", "destiny")
    .option("--rules <file>", "a JSON object of the rules that differ from the defaults")
    .action(whole(join));
  const second = step("deal", "Step 2: with every member file in, deal shares to the members");
  const third = step("finish", "Step 3: with every dealing in, write the replica's directory");
  third.option("--app <file>", "the members' packed application, to show its hash and start it");
  const lines = ["deal", "finish"].map((name) => `destiny ceremony ${name} --dir replica`);
  examples(first, JOIN_EXAMPLE);
  examples(second.action(whole(deal)), ...lines.slice(0, 1));
  examples(third.action(whole(finish)), ...lines.slice(1));
  examples(command, JOIN_EXAMPLE, ...lines);
}
