/** What a replica spends, by its own metrics. */
import { readFileSync } from "node:fs";
import { get } from "node:http";
import type { Address } from "../../formats/cluster/address.js";
import { KIB, MIB } from "../../formats/limits.js";

const ANSWER_MS_MAX = 5000;
const ANSWER_BYTES_MAX = 4 * MIB;

/** A page of a replica's status port, or undefined unless it answers 200 in time. */
export async function readPage(address: Address, path: string): Promise<string | undefined> {
  return new Promise((resolve) => {
    const options = { ...address, path, agent: false, signal: AbortSignal.timeout(ANSWER_MS_MAX) };
    const request = get(options, (response) => {
      let text = "";
      response.on("data", (chunk: Buffer) => {
        text += chunk.toString("latin1");
        if (text.length > ANSWER_BYTES_MAX) request.destroy();
      });
      response.on("close", () => {
        resolve(response.complete && response.statusCode === 200 ? text : undefined);
      });
    });
    request.on("error", () => resolve(undefined));
  });
}

export interface Reading {
  readonly atMs: number;
  /** The sum of a metric over its labels, or one series if `name` has its labels. */
  total(name: string): number;
}

export async function readMetrics(address: Address): Promise<Reading | undefined> {
  const text = await readPage(address, "/metrics");
  if (!text?.includes("\ndestiny_height ")) return undefined;
  const lines = text.split("\n");
  return {
    atMs: performance.now(),
    total: (name) =>
      lines
        .filter((line) => line.startsWith(`${name} `) || line.startsWith(`${name}{`))
        .reduce((sum, line) => sum + Number(line.slice(line.lastIndexOf(" "))), 0),
  };
}

/** The most resident memory that a process has ever had. Only Linux tells. */
export function peakMemoryBytes(pid: number | undefined): number | undefined {
  try {
    const match = /^VmHWM:\s*(\d+) kB/m.exec(readFileSync(`/proc/${pid}/status`, "latin1"));
    return match ? Number(match[1]) * KIB : undefined;
  } catch {
    return undefined;
  }
}

/** Each figure is null if the replica's metrics could not be read, or it restarted. */
export interface ReplicaUsage {
  readonly id: number;
  readonly cpuUsPerWrite: number | null;
  /** Resident: the peak for a process that the benchmark started on Linux, or else at the end. */
  readonly memoryBytes: number | null;
  /** To other replicas, before TLS. */
  readonly sentBytesPerWrite: number | null;
  readonly blocksPerSecond: number | null;
  readonly proposalsPerSecond: number | null;
  readonly viewChanges: number | null;
}

export function usageBetween(
  { id, pid }: { id: number; pid: number | undefined },
  start: Reading | undefined,
  end: Reading | undefined,
  writesPerSecond: number,
): ReplicaUsage {
  const growth = (name: string, scale = 1): number | null => {
    const born = "process_start_time_seconds";
    if (!start || !end || start.total(born) !== end.total(born)) return null;
    return scale * (end.total(name) - start.total(name));
  };
  // A busy replica answers late, so its rates are taken over its own two readings.
  const perSecond = 1000 / ((end?.atMs ?? 0) - (start?.atMs ?? 0));
  return {
    id,
    cpuUsPerWrite: growth("process_cpu_seconds_total", (1e6 * perSecond) / writesPerSecond),
    memoryBytes: peakMemoryBytes(pid) ?? end?.total("process_resident_memory_bytes") ?? null,
    sentBytesPerWrite: growth("destiny_peer_sent_bytes_total", perSecond / writesPerSecond),
    blocksPerSecond: growth("destiny_blocks_total", perSecond),
    proposalsPerSecond: growth("destiny_proposals_total", perSecond),
    viewChanges: growth("destiny_view_changes_total"),
  };
}
