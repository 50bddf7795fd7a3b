import type { Sizes } from "../formats/protocols.js";
import type { CoreConfig } from "./config.js";
import type { Step } from "./events.js";
import type { Ports } from "./ports.js";

/**
 * Protocol timers count ticks, not time. A replica that was paused or busy therefore does not hold
 * the lost time against its leaders.
 */
export const TICKS_PER_TIMEOUT = 20;

/** What every part of one replica's core shares: its settings and its host. */
export interface Env extends CoreConfig, Sizes, Ports {
  /** Ticks since the replica started. */
  readonly ticks: number;
  /** False until a starting or rejoining replica may take part, and once its signer is locked. */
  readonly voting: boolean;
  /** Whether a replica's link is up and it has spoken lately. True of this replica. */
  heard(replica: number): boolean;
  /** Has the core look for work once the input at hand is in. Callbacks end with this. */
  wake(): void;
  count(step: Step, instance?: number): void;
  reject(from: number, reason: string): void;
}
