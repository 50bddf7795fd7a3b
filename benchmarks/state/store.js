// A client of the benchmark's cluster, and bulk calls through it.
import { dirname, join } from "node:path";
import { connect, KvClient } from "../../dist/index.js";
import { runFill } from "../../dist/tools/bench/load.js";
import { KEY_BYTES, Workload } from "../../dist/tools/bench/workload.js";

export const MB = 1_000_000;
export const TIMEOUT_MS = 600_000;
const IN_FLIGHT_BYTES = 4 * MB;
const IN_FLIGHT_MAX = 4096;

export const replicaDir = ({ clusterFile }, id) => join(dirname(clusterFile), `replica-${id}`);
export const dataDir = (cluster, id) => join(replicaDir(cluster, id), "data");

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

/** Enough keys to make a state of `stateMb`, with incompressible values. */
export class KeySet {
  #kv;
  #workload;
  #count;
  #inFlight;

  constructor(kv, { stateMb, valueBytes }) {
    this.#kv = kv;
    this.#count = Math.ceil((stateMb * MB) / (KEY_BYTES + valueBytes));
    this.#workload = new Workload(valueBytes, this.#count);
    this.#inFlight = Math.min(IN_FLIGHT_MAX, Math.ceil(IN_FLIGHT_BYTES / valueBytes));
    /** Of the keys and values. */
    this.bytes = this.#count * (KEY_BYTES + valueBytes);
  }

  fill() {
    return this.#forEach((key) => this.#kv.put(key, this.#workload.value()));
  }

  /** As many puts as there are keys, at random. In order, they would leave no live row to move. */
  overwrite() {
    return this.#forEach(() => this.#kv.put(this.#workload.key(), this.#workload.value()));
  }

  deleteAll() {
    return this.#forEach(async (key) => {
      if (!(await this.#kv.del(key)).deleted) throw new Error(`The key ${key} was lost.`);
    });
  }

  #forEach(use) {
    const call = (_, index) => use(this.#workload.keyAt(index));
    return runFill({ count: this.#count, inFlight: this.#inFlight, call });
  }
}
