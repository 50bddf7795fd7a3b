import type { Command } from "commander";
import { createClientKey } from "../../files/client-key.js";
import { toHex } from "../../formats/bytes.js";
import { examples } from "../flags.js";
import { jsonLine, print } from "../output.js";
import { uninterrupted } from "../signals.js";

export function define(command: Command): void {
  command
    .description(
      "Make a client key that only you can read, and print its public key, for an admin to admit.",
    )
    .argument("<file>", "where to write it; never overwritten")
    .option("--json", "print JSON")
    .action((file: string, { json }: { json?: boolean }) =>
      // Cut short, it would leave a draft that holds the secret.
      uninterrupted(() => {
        const publicKey = toHex(createClientKey(file).publicKey);
        print(json ? jsonLine({ file, publicKey }) : publicKey);
      }),
    );
  examples(command, "destiny keygen alice.key");
}
