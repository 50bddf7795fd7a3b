/** The options of a simulation, and what its hosts and clients see of it. */
import type { Pooling } from "../../core/rules/pooling.js";
import type { Application } from "../../core/application.js";
import type { Tuning } from "../../core/config.js";
import type { InstanceType } from "../../core/consensus/instance.js";
import type { ProofChecker } from "../../formats/block-proof.js";
import type { ClusterVersion, Rules } from "../../formats/cluster/configuration.js";
import type { Protocol } from "../../formats/protocols.js";
import type { Domain } from "../../formats/signed-bytes.js";
import type { LogTuning } from "../../host/storage/log/log.js";
import type { StoresOptions } from "../../host/storage/stores.js";
import type { Behaviour } from "./adversaries/behaviour.js";
import type { Monitor } from "./checkers/monitor.js";
import type { Counts } from "./counts.js";
import type { Inject } from "./injection.js";
import type { Links } from "./network.js";
import type { Post } from "./post.js";
import type { Scheduler } from "./scheduler.js";
import type { StandInKeys } from "./stand-in-crypto.js";

/** How long work keeps a replica's one processor busy. */
export interface Processor {
  /** Taking in one message. */
  readonly messageMs: number;
  /** One signature job. */
  readonly jobMs: number;
  /** One command of the application. */
  readonly commandMs: number;
  /** Like a container's quota: it is stopped whenever commands have outrun this rate by a burst. */
  readonly quota?: { readonly perSecond: number; readonly burst: number };
}

export interface SimOptions {
  readonly protocol: Protocol;
  readonly replicas: number;
  readonly seed?: number;
  /** That of the cluster file. By default the newest. */
  readonly version?: ClusterVersion;
  readonly rules?: Partial<Rules>;
  readonly tuning?: Partial<Tuning>;
  readonly log?: Partial<LogTuning>;
  readonly state?: StoresOptions["state"];
  readonly app?: Application;
  /** Every replica runs this in place of the protocol's own instance: one with a planted bug. */
  readonly instanceType?: InstanceType | undefined;
  /** By replica id. An empty list gives a host that a script drives through `puppet`. */
  readonly byzantine?: Readonly<Record<number, readonly Behaviour[]>>;
  /** A sync, and a signature job, each take up to this long. */
  readonly syncMsMax?: number;
  /** By replica, how it shares a block's work with a pool. Without an entry it has no spare core. */
  readonly pools?: readonly (Omit<Pooling, "run"> | undefined)[];
  readonly offloadMsMax?: number;
  /** Other threads run the jobs, so every signature is one, and its answer costs only a message. */
  readonly pooled?: boolean;
  /** Gives the latency and rate of each link that has its own. */
  readonly paths?: Links["paths"];
  /** By default, computing takes no time. */
  readonly processor?: Processor | undefined;
  /** Is told of each fault that a story injects, and of its firing. */
  readonly inject?: Inject;
  /** Gets a line for everything that happens. */
  readonly trace?: ((line: string) => void) | undefined;
}

export interface SimWorld {
  readonly inject: Inject;
  readonly options: SimOptions;
  readonly protocol: Protocol;
  readonly replicas: number;
  readonly domain: Domain;
  readonly keys: StandInKeys;
  readonly checker: ProofChecker;
  readonly scheduler: Scheduler;
  readonly nowMs: number;
  readonly counts: Counts;
  readonly monitor: Monitor;
  readonly links: Links;
  readonly post: Post;
  readonly trace: ((line: string) => void) | undefined;
  note(text: string): void;
}
