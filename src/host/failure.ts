/** Why a replica did not start or has stopped, in words that say what to do next. */
import { DivergenceError } from "../core/events.js";
import { StorageError } from "../files/errors.js";
import { type Address, formatAddress } from "../formats/cluster/address.js";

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
