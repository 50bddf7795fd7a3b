/**
 * Divides the process's file descriptors. A file that cannot be opened stops a replica, so storage
 * and peers come first, and what others can open at will is bounded by the rest.
 */
import { readdirSync, readFileSync } from "node:fs";
import { CLIENT_LIMITS, type ClientLimits } from "../net/clients.js";
import { ATTEMPTS_MAX } from "../net/dial.js";
import { CONNECTIONS_MIN } from "../net/links.js";
import { HANDSHAKE_LIMITS } from "../net/listener.js";
import type { HandshakeLimits } from "../net/pending-handshakes.js";
import { MONITOR_LIMITS } from "./monitor/server.js";
import { CHUNK_WRITES_MAX } from "./storage/snapshot-files.js";

/**
 * Three databases at most: in use, being installed, and being read for a snapshot or filled as a copy.
 * Each has a lock, three logs, a table being written and one being opened. An open table is mapped,
 * and holds none.
 */
const DATABASE_FILES = 3 * 6;
/** Log segments, indexes, directories being synced or measured, the locks, the signer, listeners. */
const OTHER_FILES = 20;
/** A lookup's sockets, and the helpers for names that hang. */
const LOOKUP_FILES = 6;
const THREAD_FILES = 6;
/** The network, the signer and the pool each have a thread, however few are asked for. Storage adds one. */
const THREADS_MIN = 3;
/** The connection that a peer dialled, and ours with the attempts to replace it. */
const PEER_SOCKETS = 2 + ATTEMPTS_MAX;
/** Left for the application, or for a program that embeds the replica. */
const SPARE_PART = 1 / 16;
const MONITOR_PART = 1 / 16;
const HANDSHAKE_PART = 1 / 8;
/** What Node holds by itself, where that cannot be counted. */
const OPEN_AT_START = 32;

function descriptorLimit(): number {
  let limit: unknown;
  try {
    limit = /^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "latin1"))?.[1];
  } catch {
    const report = process.report as { getReport(): object; excludeNetwork?: boolean };
    const { excludeNetwork = false } = report;
    // The report would otherwise look up the name of every socket's address.
    report.excludeNetwork = true;
    const limits = report.getReport() as { userLimits?: { open_files?: { soft?: unknown } } };
    report.excludeNetwork = excludeNetwork;
    limit = limits.userLimits?.open_files?.soft;
  }
  return Number(limit) || Infinity;
}

function openDescriptors(): number {
  try {
    return readdirSync("/dev/fd").length;
  } catch {
    return OPEN_AT_START;
  }
}

/** The replicas of one process share its limit, so each one's part changes as others come and go. */
const running = new Set<DescriptorBudget>();
let openBeforeReplicas = 0;

export class DescriptorBudget {
  readonly limit = descriptorLimit();
  readonly monitor: HandshakeLimits;
  readonly clients: ClientLimits;
  private readonly reserved: number;

  constructor(peers: number, threads: number) {
    const files = DATABASE_FILES + CHUNK_WRITES_MAX + OTHER_FILES + LOOKUP_FILES;
    const started = threads > 0 ? Math.max(threads, THREADS_MIN) + 1 : 0;
    this.reserved = files + THREAD_FILES * started + PEER_SOCKETS * peers;
    if (running.size === 0) openBeforeReplicas = openDescriptors();
    running.add(this);

    const part = (of: number, most: number): number =>
      Math.max(CONNECTIONS_MIN, Math.min(Math.floor(of), most));
    const monitor = (): number => part(this.room * MONITOR_PART, MONITOR_LIMITS.total);
    const kept = (): number => part(this.room * HANDSHAKE_PART, HANDSHAKE_LIMITS.total);
    const clients = (): number => part(this.room - monitor() - kept(), CLIENT_LIMITS.connections);
    this.monitor = {
      ...MONITOR_LIMITS,
      get total(): number {
        return monitor();
      },
    };
    this.clients = {
      ...CLIENT_LIMITS,
      get connections(): number {
        return clients();
      },
    };
  }

  /** For clients and handshakes together. */
  get sockets(): number {
    return this.room - this.monitor.total;
  }

  /** The limit does not cover the reserve and the fewest connections. */
  get short(): boolean {
    return this.room < 3 * CONNECTIONS_MIN;
  }

  close(): void {
    running.delete(this);
  }

  /** What is left for this replica's clients, handshakes and monitor port. */
  private get room(): number {
    let left = this.limit * (1 - SPARE_PART) - openBeforeReplicas;
    for (const { reserved } of running) left -= reserved;
    return left / Math.max(1, running.size);
  }
}
