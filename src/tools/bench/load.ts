/** A closed loop: each lane makes its next call when its last one is answered. */
import { setTimeout as sleep } from "node:timers/promises";
import { Histogram } from "./histogram.js";

export interface Progress {
  readonly phase: "filling" | "warming up" | "measuring";
  readonly fraction: number;
  readonly writesPerSecond: number;
}

export interface LoadOptions {
  readonly inFlight: number;
  readonly call: (lane: number) => Promise<unknown>;
  /** 1 unless a call is a transaction. */
  readonly writesPerCall?: number | undefined;
  readonly warmUpSeconds: number;
  readonly seconds: number;
  readonly signal?: AbortSignal | undefined;
  readonly onProgress?: ((progress: Progress) => void) | undefined;
  /** Called when the measured time begins, and when it ends. */
  readonly onEdge?: ((edge: "start" | "end") => void) | undefined;
}

export interface LoadResult {
  readonly seconds: number;
  readonly writes: number;
  readonly writesPerSecond: number;
  readonly latencyMs: { readonly p50: number; readonly p99: number; readonly max: number };
  /** This process. */
  readonly generator: { readonly cpuUsPerWrite: number };
}

const PROGRESS_MS = 1000;

/** Waits for `work`, unless the signal fires first. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    void work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}

/** Rejects at the first call that fails: a figure that leaves out failures would flatter. */
export async function runLoad(options: LoadOptions): Promise<LoadResult> {
  const { call, writesPerCall = 1, signal, onEdge } = options;
  const latencies = new Histogram();
  const over = new AbortController();
  let writes = 0;
  let recording = false;
  let calling = true;

  async function lane(_: unknown, number: number): Promise<void> {
    for (let startMs = performance.now(); calling;) {
      await call(number);
      const endMs = performance.now();
      if (recording) latencies.record(endMs - startMs);
      writes += writesPerCall;
      startMs = endMs;
    }
  }

  async function pass(phase: Progress["phase"], seconds: number): Promise<void> {
    const endMs = performance.now() + 1000 * seconds;
    for (let nowMs = performance.now(); nowMs < endMs;) {
      const before = { nowMs, writes };
      await sleep(Math.min(PROGRESS_MS, Math.ceil(endMs - nowMs)), null, { signal: over.signal });
      nowMs = performance.now();
      if (nowMs >= endMs) return;
      options.onProgress?.({
        phase,
        fraction: 1 - (endMs - nowMs) / (1000 * seconds),
        writesPerSecond: (1000 * (writes - before.writes)) / (nowMs - before.nowMs),
      });
    }
  }

  async function time(): Promise<{ seconds: number; writes: number; cpuUs: number }> {
    await pass("warming up", options.warmUpSeconds);
    onEdge?.("start");
    const start = { ms: performance.now(), cpu: process.cpuUsage(), writes };
    recording = true;
    await pass("measuring", options.seconds);
    calling = false;
    const { user, system } = process.cpuUsage(start.cpu);
    const seconds = (performance.now() - start.ms) / 1000;
    onEdge?.("end");
    return { seconds, writes: writes - start.writes, cpuUs: user + system };
  }

  try {
    // The calls still in flight at the end count towards latency, so a late stall shows.
    const lanes = Promise.all(Array.from({ length: options.inFlight }, lane));
    const [span] = await abortable(Promise.all([time(), lanes]), signal);
    if (span.writes === 0) {
      throw new Error(`No write was answered in ${options.seconds} s. Measure for longer.`);
    }
    return {
      seconds: span.seconds,
      writes: span.writes,
      writesPerSecond: span.writes / span.seconds,
      latencyMs: {
        p50: latencies.quantileMs(0.5),
        p99: latencies.quantileMs(0.99),
        max: latencies.maxMs,
      },
      generator: { cpuUsPerWrite: span.cpuUs / span.writes },
    };
  } finally {
    calling = false;
    over.abort();
  }
}

export interface FillOptions extends Pick<LoadOptions, "inFlight" | "signal" | "onProgress"> {
  readonly count: number;
  readonly call: (lane: number, index: number) => Promise<unknown>;
}

/** Makes one call for each index below `count`. */
export async function runFill(options: FillOptions): Promise<void> {
  const { count, call, inFlight, signal, onProgress } = options;
  let next = 0;
  let before = 0;
  const timer = setInterval(() => {
    const writesPerSecond = (1000 * (next - before)) / PROGRESS_MS;
    onProgress?.({ phase: "filling", fraction: next / count, writesPerSecond });
    before = next;
  }, PROGRESS_MS);
  const lanes = Array.from({ length: inFlight }, async (_, lane) => {
    while (next < count) await call(lane, next++);
  });
  try {
    await abortable(Promise.all(lanes), signal);
  } finally {
    next = count;
    clearInterval(timer);
  }
}
