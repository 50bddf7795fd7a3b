/** An embedded replica as its users see it. */
import type { LookupFunction } from "node:net";
import type { Application } from "../core/application.js";

/** Which replica to run, and with which application. */
export interface ReplicaOptions {
  /** The directory that holds replica.json. */
  readonly dir: string;
  /** By default, the key-value store. */
  readonly app?: Application | undefined;
  /** Logs are JSON lines on standard output. By default, "warn". */
  readonly logLevel?: "info" | "warn" | "error" | "silent" | undefined;
  /** @internal Finds peers' addresses in place of `dns.lookup`, for tests. */
  readonly lookup?: LookupFunction | undefined;
}

/** A replica that runs in this process. */
export interface Replica {
  /** Its place in the cluster file, from 0. */
  readonly id: number;
  /** Resolves after `close`. Rejects if the replica stops by itself, with the cause and a remedy. */
  readonly closed: Promise<void>;
  /** Stops the replica. Resolves once its ports, files and threads are released. */
  close(): Promise<void>;
}
