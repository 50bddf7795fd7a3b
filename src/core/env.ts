import { listedSignersOf } from "../formats/block-proof.js";
import { type Sizes, sizesOf } from "../formats/protocols.js";
import type { Signer } from "../trusted/contract.js";
import type { CoreConfig } from "./config.js";
import type { CoreEvent, Step } from "./events.js";
import type { Journal, Ports } from "./ports.js";
import { BlockRules } from "./rules/block-rules.js";
import { OwnDelay } from "./timing/own-delay.js";

/**
 * Protocol timers count ticks, not time. A replica that was paused or busy therefore does not hold
 * the lost time against its leaders.
 */
export const TICKS_PER_TIMEOUT = 20;

/** What every part of one replica's core may use. */
interface Basics extends CoreConfig, Sizes {
  readonly blockRules: BlockRules;
  /** How many signatures a listed proof has. 0 if the cluster cannot list. */
  readonly listedSigners: number;
  /** Whether single signatures go through `offload`, as lists and pairings always do. */
  readonly pooled: boolean;
  /** Ticks since the replica started. */
  readonly ticks: number;
  /** False until a starting or rejoining replica may take part, and once its signer is locked. */
  readonly voting: boolean;
  readonly delay: OwnDelay;
  /** Whether a replica's link is up and it has spoken lately. True of this replica. */
  heard(replica: number): boolean;
  /** Has the core look for work once the input at hand is in. Callbacks end with this. */
  wake(): void;
  observe(event: CoreEvent): void;
  count(step: Step, instance?: number): void;
  reject(from: number, reason: string): void;
}

/**
 * The host's ports as the parts get them. No part can sync, so none can forget what goes with it.
 */
interface PartPorts extends Omit<Ports, "journal" | "signer" | "observe" | "pooled"> {
  readonly journal: Omit<Journal, "sync" | "replay">;
  /**
   * ThreshSign is asked only once the journal is durable: the log, then the counter, then the
   * share.
   */
  readonly signer: Signer | undefined;
  /**
   * The way to send what depends on the journal. Once all that was appended so far is durable it
   * runs `send`, unless that is no longer `wanted`, and wakes the core. A part that knows
   * better what needs waking gives its own `wake`.
   */
  persistThen(wanted: () => boolean, send: () => void, wake?: () => void): void;
}

/** A part names the ports that it uses, and the compiler gives it no others. */
export type Env<Used extends keyof PartPorts = never> = Basics & Pick<PartPorts, Used>;

/** For the core's assembly, which alone has every port, and moves `ticks` and `voting`. */
export type WholeEnv = Env<keyof PartPorts> & { ticks: number; voting: boolean };

/** What an `Env` asks of the replica around it. */
export interface EnvHost {
  heard(replica: number): boolean;
  onRejected(replica: number): void;
}

export function createEnv(
  config: CoreConfig,
  ports: Ports,
  peers: EnvHost,
  wake: () => void,
): WholeEnv {
  const { clock, network, journal, state, snapshots, crypto, signer, pooling } = ports;
  const observe = (event: CoreEvent): void => ports.observe(event);
  const delay = new OwnDelay(clock);
  return {
    ticks: 0,
    voting: false,
    ...config,
    ...sizesOf(config.protocol, config.replicas),
    ...{ clock, network, journal, state, snapshots, crypto, delay, wake, observe },
    listedSigners: listedSignersOf(config, config.replicas),
    pooled: ports.pooled === true,
    blockRules: new BlockRules(config, { crypto, observe }),
    signer: signer && {
      share: (claim, withShare, done) => {
        const timed = delay.time("sync", done);
        journal.sync(() => signer.share(claim, withShare, timed));
      },
      continue: (claim, done) => journal.sync(() => signer.continue(claim, done)),
      observe: (claim, output, done) => signer.observe(claim, output, done),
    },
    persistThen: (wanted, send, wakeAfter = wake) =>
      journal.sync(
        delay.time("sync", () => {
          if (wanted()) send();
          wakeAfter();
        }),
      ),
    offload: (job, done) => ports.offload(job, delay.time("job", done)),
    pooling: pooling && {
      ...pooling,
      run: (job, done) =>
        pooling.run(job, (result) => {
          done(result);
          wake();
        }),
    },
    heard: (replica) => peers.heard(replica),
    count: (step, instance) => observe({ kind: "step", step, instance }),
    reject: (from, reason) => {
      peers.onRejected(from);
      observe({ kind: "rejected", from, reason });
    },
  };
}
