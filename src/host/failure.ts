/** Why a replica did not start or has stopped, in words that say what to do next. */
import { DivergenceError, ReplayError, UpgradeError } from "../core/events.js";
import { StorageError } from "../files/errors.js";
import { type Address, formatAddress } from "../formats/cluster/address.js";
import type { Code } from "../formats/generated/history.js";

/** Errors that only a bug raises. All others were worded for the operator where they arose. */
const BUG_TYPES = [TypeError, RangeError, ReferenceError, SyntaxError];

export function explainFailure(error: unknown, dir: string): Error {
  const rejoin = `destiny rejoin --dir ${dir}`;
  const explained = (message: string): Error => new Error(message, { cause: error });
  if (error instanceof DivergenceError) {
    return explained(
      `${error.message}. Its application is not deterministic or not the same as the others', ` +
        `or its state is damaged. Mend that, then run: ${rejoin}`,
    );
  }
  if (error instanceof ReplayError) {
    return explained(
      `${error.message}. Nothing was signed or stored for it. If the application has changed, ` +
        `start the replica with the earlier code, and give the new code a new version. If it is ` +
        `not deterministic, or the state is damaged, mend that and run: ${rejoin}`,
    );
  }
  if (error instanceof UpgradeError) return explained(explainUpgrade(error, rejoin));
  if (error instanceof StorageError && (error.code === "damaged" || error.code === "missing")) {
    return explained(`${error.message} The command is: ${rejoin}`);
  }
  const isBug =
    !(error instanceof Error) ||
    BUG_TYPES.some((type) => error instanceof type) ||
    error.message.startsWith("Invariant broken");
  if (!isBug) return error;
  const trace = error instanceof Error ? error.stack : String(error);
  return explained(
    `The replica stopped on an internal error. It is safe to start it again. ` +
      `Please report this:\n${trace}`,
  );
}

function nameOf({ version, pack }: Code): string {
  return pack ? `version ${version} (pack ${pack.slice(0, 16)})` : `version ${version}`;
}

function explainUpgrade({ why, facts }: UpgradeError, rejoin: string): string {
  const [earlier, present] = [facts.earlier, facts.present].map(nameOf);
  const who = `replica${facts.replicas.length > 1 ? "s" : ""} ${facts.replicas.join(", ")}`;
  if (why === "overtaken") {
    return (
      `This replica ran ${earlier} of the application up to block ${facts.height}, but ${who} ` +
      `run ${present} without having agreed on that block. To take their state, run: ${rejoin}`
    );
  }
  return (
    `The application cannot go from ${earlier} to ${present} yet. By the word of ${who}, ` +
    `${earlier} ran up to block ${facts.height}, and too few replicas have that state on disk, ` +
    `as after a kill. Nothing has changed. Start every replica with ${earlier}, wait until ` +
    `"destiny status" shows one height, stop them with SIGTERM, and upgrade again`
  );
}

export function listenFailure(error: unknown, address: Address, field: string): Error {
  const { code, message } = error as NodeJS.ErrnoException;
  const setting = `"${field}" in replica.json`;
  const causes: Record<string, string> = {
    EADDRINUSE: `the port is in use. Stop what is using it, or change ${setting}`,
    EADDRNOTAVAIL: `this host has no such address. Change ${setting}`,
    EACCES: `permission denied. Choose a port above 1023 as ${setting}`,
  };
  const cause = causes[code ?? ""] ?? `${message}. Check ${setting}`;
  return new Error(`Cannot listen on ${formatAddress(address)}: ${cause}`, { cause: error });
}
