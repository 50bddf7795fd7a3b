import { type Command, InvalidArgumentError, Option } from "commander";
import type { RoleName } from "../../formats/cluster/configuration.js";
import { type ClientFlags, clientFlags, examples } from "../flags.js";
import { jsonLine, print, printable, table } from "../output.js";
import { type CallFlags, callFlags, callOnce, printResult, withClient } from "../with-client.js";

function publicKey(text: string): string {
  if (/^[\da-f]{64}$/i.test(text)) return text.toLowerCase();
  throw new InvalidArgumentError(
    'Give the 64 hexadecimal digits that "destiny keygen" or "destiny access list" prints.',
  );
}

async function add(
  key: string,
  flags: CallFlags & { name: string; role: RoleName },
): Promise<void> {
  const entry = { key, name: flags.name, role: flags.role };
  await callOnce(flags, (client, options) => client.access.add(entry, options));
  printResult(
    flags,
    flags.json ? jsonLine(entry) : `OK, ${printable(entry.name)} has the role ${entry.role}`,
  );
}

async function revoke(key: string, flags: CallFlags): Promise<void> {
  await callOnce(flags, (client, options) => client.access.revoke(key, options));
  printResult(
    flags,
    flags.json ? jsonLine({ key, role: "revoked" }) : "OK, the key is revoked for good",
  );
}

async function list(flags: ClientFlags): Promise<void> {
  const keys = await withClient(flags, (client, options) => client.access.list(options));
  const rows = keys.map(({ key, role, name }) => [key, role, printable(name)]);
  print(flags.json ? jsonLine({ keys }) : table([["KEY", "ROLE", "NAME"], ...rows]));
}

export function define(command: Command): void {
  const adding = [
    "destiny keygen alice.key",
    "destiny access add PUBLIC_KEY --name alice --role writer",
  ];
  examples(command, ...adding, "destiny access list");

  const roles = new Option("--role <role>", "readers read, writers also write, admins also do this")
    .choices(["reader", "writer", "admin"])
    .makeOptionMandatory();
  const addCommand = command
    .command("add")
    .description("Admit a client's key, or change its name and role")
    .argument("<public-key>", "in hexadecimal", publicKey)
    .requiredOption("--name <name>", "whose key it is")
    .addOption(roles)
    .action(add);
  examples(callFlags(addCommand), ...adding);

  const revokeCommand = command
    .command("revoke")
    .description("Shut a key out for good, also on the connections that it has")
    .argument("<public-key>", "in hexadecimal", publicKey)
    .action(revoke);
  examples(callFlags(revokeCommand), "destiny access revoke PUBLIC_KEY");

  const listCommand = command.command("list").description("Show every key and its role");
  examples(clientFlags(listCommand.action(list)), "destiny access list --json");
}
