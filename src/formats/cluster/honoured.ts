/** What a replica must refuse to start on, rather than ignore part of its cluster file. */
import type { ClusterConfiguration, PinnedApp } from "./configuration.js";
import { ConfigError } from "./fields.js";

/** Throws `ConfigError` unless a replica that runs `running` does all that the file says. */
export function checkHonoured(
  { previous, app }: ClusterConfiguration,
  running: Pick<PinnedApp, "name" | "version">,
  source: string,
): void {
  if (previous) {
    throw new ConfigError(
      `${source}: previous: this program cannot take over the state of an earlier epoch. ` +
        `Upgrade destiny-bft.`,
    );
  }
  if (app?.hash) {
    throw new ConfigError(
      `${source}: app.hash: this program cannot check a packed application. Upgrade destiny-bft.`,
    );
  }
  if (app && (app.name !== running.name || app.version !== running.version)) {
    throw new ConfigError(
      `${source} names the application ${app.name} version ${app.version}, and this replica was ` +
        `given ${running.name} version ${running.version}. Give --app the one that the file names.`,
    );
  }
}
