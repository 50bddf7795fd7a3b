/** Where log lines go. A reader that stalls or a write that fails costs lines, never service. */
import { writeSync } from "node:fs";
import { MIB } from "../formats/limits.js";

const BUFFER_BYTES_MAX = MIB;
const RETRY_MS = 100;
/** How long an exiting process waits for a reader that is behind. */
const EXIT_MS = 1000;
const EXIT_RETRY_MS = 10;

/** Writes what fits without waiting, and gives its length. Throws if nothing can be written. */
export type Write = (bytes: Uint8Array) => number;

/** Keeps the newest lines that could not be written, since the last say why a replica stopped. */
export class LogOutput {
  private readonly lines: Buffer[] = [];
  private bytes = 0;
  /** What is left of a line that was begun. It is never dropped, so that every line parses. */
  private rest: Buffer = Buffer.alloc(0);
  private dropped = 0;
  private describeLoss: (lines: number) => string = () => "";
  private retry: NodeJS.Timeout | undefined;

  constructor(private readonly write: Write) {}

  /** `describeLoss` words the line that stands in for those that were dropped. */
  add(line: string, describeLoss: (lines: number) => string): void {
    const bytes = Buffer.from(line);
    this.lines.push(bytes);
    this.bytes += bytes.length;
    this.describeLoss = describeLoss;
    while (this.bytes > BUFFER_BYTES_MAX && this.take()) this.dropped++;
    this.flush();
  }

  /** For the end of the process, when no timer will run again. */
  drain(): void {
    const never = new Int32Array(new SharedArrayBuffer(4));
    for (let waitedMs = 0; waitedMs < EXIT_MS; waitedMs += EXIT_RETRY_MS) {
      if (this.flush() !== "full") return;
      Atomics.wait(never, 0, 0, EXIT_RETRY_MS);
    }
  }

  private take(): Buffer | undefined {
    const line = this.lines.shift();
    this.bytes -= line?.length ?? 0;
    return line;
  }

  private flush(): "done" | "full" | "failed" {
    try {
      while (this.writeSome());
      return "done";
    } catch (error) {
      this.retry ??= setTimeout(() => {
        this.retry = undefined;
        this.flush();
      }, RETRY_MS).unref();
      return (error as NodeJS.ErrnoException).code === "EAGAIN" ? "full" : "failed";
    }
  }

  /** False if there was nothing to write. */
  private writeSome(): boolean {
    if (this.rest.length > 0) {
      this.rest = this.rest.subarray(this.write(this.rest));
      return true;
    }
    const line = this.dropped > 0 ? Buffer.from(this.describeLoss(this.dropped)) : this.lines[0];
    if (!line) return false;
    this.rest = line.subarray(this.write(line));
    if (this.dropped > 0) this.dropped = 0;
    else this.take();
    return true;
  }
}

/**
 * Not through `process.stdout`, which waits for a terminal and buffers without bound for a pipe, nor
 * on a thread, which could not be stopped at exit. The mode is set for each write because every
 * process that shares the pipe can change it. A file has no handle, and no reader to wait for.
 */
function writeStandardOutput(bytes: Uint8Array): number {
  const stream = process.stdout as { _handle?: { setBlocking?(blocking: boolean): void } };
  stream._handle?.setBlocking?.(false);
  try {
    return writeSync(1, bytes);
  } finally {
    if (process.stdout.isTTY) stream._handle?.setBlocking?.(true);
  }
}

let standard: LogOutput | undefined;

/** One for the process, so that the lines of its replicas do not cut into each other. */
export function standardOutput(): LogOutput {
  if (standard) return standard;
  const output = (standard = new LogOutput(writeStandardOutput));
  process.once("exit", () => output.drain());
  return output;
}
