import type { Command } from "commander";
import { createClientKey } from "../../files/client-key.js";
import { toHex } from "../../formats/bytes.js";
import { examples } from "../flags.js";

export function define(command: Command): void {
  command
    .description(
      "Make a client key that only you can read, and print its public key, for an admin to admit.",
    )
    .argument("<file>", "where to write it; never overwritten")
    .option("--json", "print JSON")
    .action((file: string, { json }: { json?: boolean }) => {
      const publicKey = toHex(createClientKey(file).publicKey);
      console.log(json ? JSON.stringify({ file, publicKey }) : publicKey);
    });
  examples(command, "destiny keygen alice.key");
}
