/** What a replica must refuse to start on, rather than ignore part of its cluster file. */
import { toHex } from "../bytes.js";
import type { ClusterConfiguration, PinnedApp } from "./configuration.js";
import { ConfigError } from "./fields.js";

/**
 * Throws `ConfigError` unless a replica that runs `running` does all that the file says. `pack` is
 * the application's hash, if it is packed.
 */
export function checkHonoured(
  { previous, app }: ClusterConfiguration,
  running: Pick<PinnedApp, "name" | "version">,
  source: string,
  pack?: string,
): void {
  if (previous) {
    throw new ConfigError(
      `${source}: previous: this program cannot take over the state of an earlier epoch. ` +
        `Upgrade destiny-bft.`,
    );
  }
  if (app && (app.name !== running.name || app.version !== running.version)) {
    throw new ConfigError(
      `${source} names the application ${app.name} version ${app.version}, and this replica was ` +
        `given ${running.name} version ${running.version}. Give --app the one that the file names.`,
    );
  }
  if (app?.hash && toHex(app.hash) !== pack) {
    const given = pack ? `the pack ${pack}` : "an application that is not packed";
    throw new ConfigError(
      `${source}: app.hash names the pack ${toHex(app.hash)}, and this replica was given ${given}. ` +
        `Give --app the file that has that SHA-256.`,
    );
  }
}
