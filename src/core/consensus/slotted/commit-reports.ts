import { copyBytes, equalBytes } from "../../../formats/bytes.js";
import type { Point } from "../../../formats/entry-hash.js";
import type { Chain } from "../../chain.js";
import { provesCommit } from "./safety.js";

/** One replica's word on the chain hashes that end at position `committed`. */
export interface CommitReport {
  readonly committed: number;
  readonly hashes: Uint8Array[];
}

/** This replica's report on up to `countMax` of its latest commits after `position`. */
export function reportOf(chain: Chain, position: number, countMax: number): CommitReport {
  const { committed } = chain;
  const hashes: Uint8Array[] = [];
  for (let at = Math.max(position, committed - countMax) + 1; at <= committed; at++) {
    const hash = chain.hashAt(at);
    if (hash) hashes.push(hash);
  }
  return { committed, hashes };
}

/**
 * Finds a point that f + 1 replicas say is committed. A report lists a run of hashes, because
 * replicas under load are seldom at one position; older positions are left to checkpoints.
 */
export class CommitReports {
  private readonly bySender = new Map<number, CommitReport>();

  /** Gives the highest such point above `certified` among those in this report. */
  add(from: number, report: CommitReport, certified: number, faults: number): Point | undefined {
    const { committed, hashes } = report;
    this.forget(certified);
    this.bySender.set(from, { committed, hashes: hashes.map(copyBytes) });
    if (this.bySender.size <= faults) return undefined;
    for (let position = committed; position > certified; position--) {
      const hash = hashAt(report, position);
      if (!hash) break;
      let matching = 0;
      for (const other of this.bySender.values()) {
        if (equalBytes(hashAt(other, position), hash)) matching++;
      }
      if (provesCommit(matching, { faults })) return { position, hash };
    }
    return undefined;
  }

  forget(certified: number): void {
    for (const [sender, { committed }] of this.bySender) {
      if (committed <= certified) this.bySender.delete(sender);
    }
  }
}

function hashAt({ committed, hashes }: CommitReport, position: number): Uint8Array | undefined {
  return hashes[hashes.length - 1 - (committed - position)];
}
