import type { Crypto } from "../../crypto/contract.js";
import type { ClusterVersion, FoundingClient, Rules } from "../../formats/cluster/configuration.js";
import type { Protocol } from "../../formats/protocols.js";
import type { Domain } from "../../formats/signed-bytes.js";
import type { Application } from "../application.js";
import type { CoreEvent } from "../events.js";
import type { Constants } from "./constants.js";

/** What every replica of a cluster has alike. With the log, it decides every block. */
export interface Agreed {
  /** That of the cluster file. It chooses the block rules. */
  readonly version: ClusterVersion;
  readonly replicas: number;
  readonly protocol: Protocol;
  readonly domain: Domain;
  readonly rules: Rules;
  /** The keys in the cluster file. Later changes go through the log. */
  readonly clients: readonly FoundingClient[];
  readonly app: Application;
}

/** All that the block rules see. It has no replica id, network, clock or tuning. */
export interface RuleContext extends Agreed {
  readonly constants: Constants;
  readonly crypto: Pick<Crypto, "hash" | "verifyClient">;
  /** For logs, metrics and checkers. No result depends on it. */
  observe(event: CoreEvent): void;
}
