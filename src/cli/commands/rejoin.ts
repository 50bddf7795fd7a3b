import type { Command } from "commander";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import { prepareRejoin } from "../../host/storage/data-directory.js";
import { examples } from "../flags.js";
import { print, shellWord } from "../output.js";
import { interruptible } from "../signals.js";

function run({ dir }: { dir: string }): Promise<void> {
  const { id, dataDir } = loadReplicaSettings(dir);
  return interruptible(() => {
    const aside = prepareRejoin(dataDir);
    if (aside) print(`Moved the old data to ${aside}. Delete it once the replica is ready.`);
    print(
      `Replica ${id} will fetch the state from its peers, and then vote again. Start it:`,
      `  destiny replica --dir ${shellWord(dir)}`,
    );
  });
}

export function define(command: Command): void {
  examples(command, "destiny rejoin --dir .destiny/replica-2")
    .description(
      "Set aside what is left of a stopped replica's data, so that its next start rebuilds it " +
        "from its peers. Its keys and its signer are not touched.",
    )
    .requiredOption("--dir <dir>", "the replica's directory, which holds replica.json")
    .action(run);
}
