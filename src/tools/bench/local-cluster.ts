/** A cluster that lasts for one benchmark: real processes, in a temporary directory. */
import { type ChildProcess, spawn } from "node:child_process";
import { mkdtempSync, rmSync, statfsSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { defined } from "../../formats/assert.js";
import { checkProtocol } from "../../formats/cluster/settings.js";
import { replicasMin } from "../../formats/protocols.js";
import { initCluster, type InitOptions, type NewCluster } from "../../host/directories/init.js";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import type { Target } from "./measure.js";
import { freePorts } from "./ports.js";
import { readPage } from "./usage.js";

const CLI = fileURLToPath(new URL("../../cli/main.js", import.meta.url));
const READY_MS_MAX = 120_000;
const POLL_MS = 100;
const OUTPUT_CHARS_MAX = 4096;
const TMPFS_MAGIC = 0x01021994;

export interface LocalOptions extends Pick<InitOptions, "protocol" | "replicas" | "tuning"> {
  readonly signal?: AbortSignal | undefined;
  /** May edit the files before any replica starts. */
  readonly prepare?: ((files: NewCluster) => void) | undefined;
  /** The command that stands for `node`. It must exec Node, not fork it. */
  readonly node?: ((id: number) => readonly string[]) | undefined;
}

/** True if a sync in the temporary directory reaches no disk. */
export function syncsAreFree(): boolean {
  return process.platform === "linux" && statfsSync(tmpdir()).type === TMPFS_MAGIC;
}

export class LocalCluster implements Target {
  readonly clusterFile: string;
  readonly keyFile: string;
  readonly statusAddresses: Target["statusAddresses"];
  /** Fires with the caller's signal, and when a replica stops by itself. */
  readonly signal: AbortSignal;
  private readonly failure = new AbortController();
  private readonly running = new Map<number, { child: ChildProcess; closed: Promise<void> }>();

  constructor(
    private readonly files: NewCluster,
    private readonly options: LocalOptions,
  ) {
    this.clusterFile = files.clusterFile;
    this.keyFile = files.clientKeyFile;
    this.statusAddresses = files.replicaDirs.map((dir) => loadReplicaSettings(dir).statusListen);
    this.signal = AbortSignal.any([
      this.failure.signal,
      ...(options.signal ? [options.signal] : []),
    ]);
  }

  pid(id: number): number | undefined {
    return this.running.get(id)?.child.pid;
  }

  start(id: number): void {
    const [command = process.execPath, ...flags] = this.options.node?.(id) ?? [];
    const dir = defined(this.files.replicaDirs[id], "the replica's directory");
    // Detached, so that Ctrl-C reaches only this process. A replica exits when its IPC channel closes.
    const child = spawn(command, [...flags, CLI, "replica", "--dir", dir, "--log-level", "error"], {
      detached: true,
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    let output = "";
    child.stderr?.on("data", (text) => (output = `${output}${text}`.slice(-OUTPUT_CHARS_MAX)));
    child.on("error", (error) => (output += error.message));
    const closed = new Promise<void>((resolve) => {
      child.once("close", (code, signal) => {
        if (this.running.get(id)?.child === child) {
          const why = `Replica ${id} stopped (${signal ?? `exit ${code}`}). ${output}`;
          this.failure.abort(new Error(why.trim()));
        }
        resolve();
      });
    });
    this.running.set(id, { child, closed });
  }

  async kill(id: number): Promise<void> {
    const replica = this.running.get(id);
    this.running.delete(id);
    replica?.child.kill("SIGKILL");
    await replica?.closed;
  }

  async ready(): Promise<void> {
    const deadlineMs = performance.now() + READY_MS_MAX;
    for (const [id, address] of this.statusAddresses.entries()) {
      while ((await readPage(address, "/readyz")) === undefined) {
        this.signal.throwIfAborted();
        if (performance.now() > deadlineMs) {
          throw new Error(`Replica ${id} was not ready in ${READY_MS_MAX / 1000} s. Try fewer.`);
        }
        await sleep(POLL_MS);
      }
    }
  }
}

/** Starts a cluster, lends it to `use`, and removes its processes and files however that ends. */
export async function withLocalCluster<T>(
  options: LocalOptions,
  use: (cluster: LocalCluster) => Promise<T>,
): Promise<T> {
  const protocol = checkProtocol(options.protocol ?? "destiny");
  const replicas = options.replicas ?? replicasMin(protocol);
  const basePort = await freePorts(2 * replicas);
  const dir = mkdtempSync(join(tmpdir(), "destiny-bench-"));
  let cluster: LocalCluster | undefined;
  try {
    const files = await initCluster({ dir, protocol, replicas, basePort, tuning: options.tuning });
    options.prepare?.(files);
    cluster = new LocalCluster(files, options);
    for (let id = 0; id < replicas; id++) cluster.start(id);
    await cluster.ready();
    return await use(cluster);
  } finally {
    await Promise.all(Array.from({ length: replicas }, async (_, id) => cluster?.kill(id)));
    rmSync(dir, { recursive: true, force: true, maxRetries: 3 });
  }
}
