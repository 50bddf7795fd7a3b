/** The replicas of a local cluster, each in a process that cannot outlive this one. */
import { type ChildProcess, spawn } from "node:child_process";
import { fileURLToPath } from "node:url";

export const MAIN = fileURLToPath(new URL("main.js", import.meta.url));
/** A replica that is paused or stuck does not answer a request to stop. */
const STOP_MS = 10_000;

export class ReplicaProcess {
  /** True once it listens, or false if it ends first. */
  readonly ready: Promise<boolean>;
  /** Says how it ended. */
  readonly ended: Promise<string>;
  private readonly child: ChildProcess;

  /** `args` follow `destiny replica`. Its errors go to our own standard error. */
  constructor(readonly args: readonly string[]) {
    // The replica exits when the IPC channel closes, which even our SIGKILL brings about.
    const child = spawn(process.execPath, [MAIN, "replica", ...args, "--log-level", "error"], {
      stdio: ["ignore", "ignore", "inherit", "ipc"],
    });
    this.child = child;
    this.ended = new Promise((resolve) => {
      child.on("error", (error) => resolve(error.message));
      child.once("exit", (code, signal) => resolve(signal ?? `exit code ${code}`));
    });
    this.ready = new Promise((resolve) => {
      child.once("message", () => resolve(true));
      void this.ended.then(() => resolve(false));
    });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  async stop(): Promise<void> {
    // Not SIGTERM: if one was sent to the whole process group, a second would cut the stop short.
    if (this.child.connected) this.child.disconnect();
    const timer = setTimeout(() => this.child.kill("SIGKILL"), STOP_MS);
    await this.ended;
    clearTimeout(timer);
  }
}
