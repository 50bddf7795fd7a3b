// A client of the benchmark's cluster, and bulk writes through it.
import { connect, KvClient } from "../../dist/index.js";
import { Workload } from "../../dist/tools/bench/workload.js";

export const MB = 1_000_000;
export const TIMEOUT_MS = 600_000;
const IN_FLIGHT_BYTES = 4 * MB;

/** Lends `use` a client of replica 0 and its store. Calls end if a replica stops by itself. */
export async function withStore({ clusterFile, keyFile, signal }, use) {
  const options = { cluster: clusterFile, key: keyFile, replica: 0, timeoutMs: TIMEOUT_MS };
  const client = await connect(options);
  signal.addEventListener("abort", () => void client.close());
  try {
    return await use(new KvClient(client), client);
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    await client.close();
  }
}

/** Writes fresh incompressible values to the same keys at every call. Gives their total size. */
export async function writeAll(kv, bytes, valueBytes) {
  const workload = new Workload(valueBytes);
  const keys = Math.ceil(bytes / valueBytes);
  let next = 0;
  const write = async () => {
    while (next < keys) await kv.put(workload.keyAt(next++), workload.value());
  };
  await Promise.all(Array.from({ length: Math.ceil(IN_FLIGHT_BYTES / valueBytes) }, write));
  return keys * valueBytes;
}
