import type { Command } from "commander";
import * as z from "zod/mini";
import { readJsonFile } from "../../files/json.js";
import { formatAddress } from "../../formats/cluster/address.js";
import { parseFields } from "../../formats/cluster/fields.js";
import { rulesSchema } from "../../formats/cluster/settings.js";
import { dealShares, finishCeremony, joinCeremony, type Places } from "../ceremony/steps.js";
import { examples, replicaCount } from "../flags.js";
import { shellWord } from "../output.js";
import { chooseProtocol } from "../protocol-choice.js";
import { trustStatement } from "../trust.js";

interface JoinFlags extends Places {
  readonly name: string;
  readonly address: string;
  readonly replicas: number;
  readonly protocol: string;
  readonly rules?: string;
}

const JOIN_EXAMPLE =
  "destiny ceremony join --dir replica --name acme --address acme.example:7400 --replicas 3";

function nextStep(step: string, { dir, exchange }: Places): string {
  return `  destiny ceremony ${step} --dir ${shellWord(dir)} --exchange ${shellWord(exchange)}`;
}

function join(flags: JoinFlags): void {
  chooseProtocol(flags.protocol, [flags.replicas]);
  const rules =
    flags.rules === undefined
      ? undefined
      : parseFields(z.partial(rulesSchema), readJsonFile(flags.rules), flags.rules);
  const { file, member } = joinCeremony({ ...flags, rules });
  console.log(`${trustStatement(member.protocol, member.replicas)}

Wrote ${file}. It holds no secret: send it to every other member.
Put theirs beside it, then run:
${nextStep("deal", flags)}`);
}

function deal(flags: Places): void {
  const { file, roster } = dealShares(flags);
  const members = roster.map((m, id) => `  ${id}  ${m.name}  ${formatAddress(m.address)}`);
  console.log(`Members:
${members.join("\n")}

Wrote ${file}. Its shares are encrypted: send it to every other member.
Put theirs beside it, then run:
${nextStep("finish", flags)}`);
}

function finish(flags: Places): void {
  const { id, cluster, signerSocket } = finishCeremony(flags);
  const programs = signerSocket === undefined ? ["replica"] : ["signer", "replica"];
  console.log(`${trustStatement(cluster.protocol, cluster.replicas.length)}

${flags.dir} is the directory of replica ${id}. Its client.key is an admin's key.

Fingerprint: ${cluster.fingerprint}

Compare it with every other member, in person or on a call. Only if all agree, run:
${programs.map((program) => `  destiny ${program} --dir ${shellWord(flags.dir)}`).join("\n")}`);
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
    .requiredOption("--address <host:port>", "where the others reach its replica")
    .requiredOption("--replicas <n>", "how many members there are", replicaCount)
    .option("--protocol <name>", "the cluster's protocol", "destiny")
    .option("--rules <file>", "a JSON object of the rules that differ from the defaults")
    .action(join);
  const second = step("deal", "Step 2: with every member file in, deal shares to the members");
  const third = step("finish", "Step 3: with every dealing in, write the replica's directory");
  const lines = ["deal", "finish"].map((name) => `destiny ceremony ${name} --dir replica`);
  examples(first, JOIN_EXAMPLE);
  examples(second.action(deal), ...lines.slice(0, 1));
  examples(third.action(finish), ...lines.slice(1));
  examples(command, JOIN_EXAMPLE, ...lines);
}
