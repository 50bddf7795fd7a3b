import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { KEY_BYTES } from "../../dist/tools/bench/workload.js";

const INSIDE = fileURLToPath(new URL("inside.js", import.meta.url));

/**
 * Writes per second when all N links are full of keys and values and nothing else. Each write must
 * reach the N - 1 replicas that its client did not send it to.
 */
export function capAllows({ replicas, bitsPerSecond, valueBytes }) {
  return (replicas * bitsPerSecond) / 8 / ((replicas - 1) * (KEY_BYTES + valueBytes));
}

/** `settings` are those of `measure`, with `protocol`, `replicas`, `bitsPerSecond` and `launcher`. */
export async function measureCapped(settings, signal) {
  signal.throwIfAborted();
  const inside = [process.execPath, INSIDE, JSON.stringify(settings)];
  const child = spawn("unshare", ["--user", "--map-root-user", "--net", ...inside], {
    env: { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const stop = () => child.kill();
  signal.addEventListener("abort", stop);
  try {
    const [output, [code]] = await Promise.all([text(child.stdout), once(child, "close")]);
    signal.throwIfAborted();
    if (code === 0) return JSON.parse(output);
    throw new Error(
      "The capped run failed, as printed above. It needs user namespaces, iproute2 and tc's tbf.",
    );
  } finally {
    signal.removeEventListener("abort", stop);
  }
}
