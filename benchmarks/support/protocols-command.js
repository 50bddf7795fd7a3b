import { Argument, Command } from "commander";
import { EXIT } from "../../dist/cli/exit.js";
import { PROTOCOL_NAMES } from "../../dist/formats/protocols.js";

/** The command line of a long simulation, whose arguments are protocols. */
export function protocolsCommand(name) {
  return new Command(name)
    .addArgument(new Argument("[protocol...]", "by default all").choices(PROTOCOL_NAMES))
    .addHelpText("after", "\nAfter an interruption, it goes on where it was.")
    .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? EXIT.done : EXIT.usage));
}
