import type { Application } from "../../core/application.js";
import type { UpgradeWait } from "../../core/events.js";
import type { Journal } from "../../core/ports.js";
import type { StateLog } from "../../core/snapshot-store.js";
import type { Report } from "../../formats/generated/client.js";
import { type Protocol, sizesOf } from "../../formats/protocols.js";
import type { LinkFigures } from "../../net/links.js";
import type { Activity } from "./activity.js";

/** A running replica, as its metrics, probes and status page see it. */
export interface Subject {
  readonly id: number;
  readonly protocol: Protocol;
  /** Of the cluster file. */
  readonly version: number;
  readonly fingerprint: Uint8Array;
  readonly app: Application;
  readonly members: readonly { readonly name: string; readonly address: string }[];
  readonly dataDir: string;
  readonly activity: Activity;
  readonly transport: LinkFigures;
  readonly journal: Pick<Journal, "end" | "unsyncedBytes">;
  /** Since the process started, by the part of the data directory. */
  readonly damageFound: Readonly<Record<string, number>>;
  /** Absent in version 1. */
  readonly stateLog: Pick<StateLog, "busy" | "lacking"> | undefined;
  /** Absent under a protocol that trusts nothing. */
  readonly signer:
    | {
        state(): "ready" | "locked" | "unreachable";
        readonly calls: readonly { readonly waiting: number; readonly answered: number }[];
      }
    | undefined;
  core(): {
    readonly rejoining: boolean;
    report(): Report;
    upgradeWait(): UpgradeWait | undefined;
  };
  clientConnectionsMax(): number;
  queues(): Record<string, number>;
}

/** Blocks behind the height that f + 1 peers claim, which f liars cannot raise. */
export function lagOf({ protocol, members, activity }: Subject, { height }: Report): number {
  const heights = [...activity.peers.values()].map((peer) => peer.height).sort((a, b) => b - a);
  return Math.max(0, (heights[sizesOf(protocol, members.length).faults] ?? 0) - height);
}

export function hears(report: Report, replica: number): boolean {
  return replica === report.id || report.heard.includes(replica);
}
