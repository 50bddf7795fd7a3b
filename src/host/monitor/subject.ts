import type { Application } from "../../core/application.js";
import type { Report } from "../../formats/generated/client.js";
import { type Protocol, sizesOf } from "../../formats/protocols.js";
import type { Transport } from "../../net/transport.js";
import type { Activity } from "./activity.js";

/** A running replica, as its metrics, probes and status page see it. */
export interface Subject {
  readonly id: number;
  readonly protocol: Protocol;
  readonly fingerprint: Uint8Array;
  readonly app: Application;
  readonly members: readonly { readonly name: string; readonly address: string }[];
  readonly dataDir: string;
  readonly activity: Activity;
  readonly transport: Transport;
  clientConnectionsMax(): number;
  signerReachable(): boolean;
  report(): Report;
  queues(): Record<string, number>;
}

/** Under load a healthy replica trails by a few blocks. This is a guess at "far behind". */
const READY_LAG_MAX = 256;

/** Blocks behind the height that f + 1 peers claim, which f liars cannot raise. */
export function lagOf({ protocol, members, activity }: Subject, { height }: Report): number {
  const heights = [...activity.peers.values()].map((peer) => peer.height).sort((a, b) => b - a);
  return Math.max(0, (heights[sizesOf(protocol, members.length).faults] ?? 0) - height);
}

export function hears(report: Report, replica: number): boolean {
  return replica === report.id || report.heard.includes(replica);
}

/** Why the cluster cannot yet count on this replica; undefined if it can. */
export function whyNotReady(subject: Subject, report: Report): string | undefined {
  const { quorum } = sizesOf(subject.protocol, subject.members.length);
  const heard = subject.members.filter((_, replica) => hears(report, replica)).length;
  if (subject.activity.signerLocked) return "its signer is locked";
  if (!subject.signerReachable()) return "it cannot reach its signer";
  if (heard < quorum) return `it hears ${heard} of the ${quorum} replicas that make a quorum`;
  if (!report.voting) return "it does not vote yet";
  const lag = lagOf(subject, report);
  return lag > READY_LAG_MAX ? `it is ${lag} blocks behind` : undefined;
}
