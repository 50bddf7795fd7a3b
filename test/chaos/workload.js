// Clients on every host that share a few registers and counters, and the record of all their calls.
import { setTimeout as sleep } from "node:timers/promises";
import { checkLinearizable } from "../../dist/tools/sim/checkers/linearizability.js";

const REGISTERS = ["a", "b", "c", "d", "e", "f"];
const COUNTERS = ["x", "y"];
const LANES_PER_HOST = 4;
/** Some puts are given up early, so that the history has calls whose outcome is unknown. */
const IMPATIENT = { chance: 0.1, timeoutMs: 400 };
/** Fills the log, so that snapshots are taken and a replica that was away needs one. */
const BALLAST = { chance: 0.1, keys: 200, value: new Uint8Array(8192) };

const text = (bytes) => bytes && new TextDecoder().decode(bytes);

export class Workload {
  history = [];
  #stores;
  #lanes;
  #running = true;
  #puts = 0;
  /** For each host, when the latest of its clients' answered calls began. */
  #servedSince;

  /** One `KvClient` for each host. Any failure but a timeout that was asked for goes to `fail`. */
  constructor(stores, random, fail) {
    this.#stores = stores;
    this.#servedSince = stores.map(() => -Infinity);
    this.#lanes = stores.flatMap((_, host) =>
      Array.from({ length: LANES_PER_HOST }, () => this.#work(host, random.fork()).catch(fail)),
    );
  }

  /** Whether a call that this host's client began after `time` has been answered. */
  served(host, time) {
    return this.#servedSince[host] > time;
  }

  async #work(host, random) {
    while (this.#running) {
      if (random.chance(BALLAST.chance)) {
        await this.#stores[host].put(`ballast-${random.below(BALLAST.keys)}`, BALLAST.value);
      }
      const kind = random.pick(["get", "get", "get", "put", "put", "del", "incr", "incr"]);
      const counted = kind === "incr" || (kind === "get" && random.chance(0.3));
      const impatient = kind === "put" && random.chance(IMPATIENT.chance);
      const options = impatient ? { timeoutMs: IMPATIENT.timeoutMs } : undefined;
      await this.#call(host, kind, random.pick(counted ? COUNTERS : REGISTERS), options);
      await sleep(random.below(20));
    }
  }

  async #call(host, kind, key, options) {
    const kv = this.#stores[host];
    const call = { kind, key, host, start: performance.now() };
    try {
      if (kind === "put") await kv.put(key, (call.value = `v${this.#puts++}`), options);
      if (kind === "get") call.value = text((await kv.get(key)).value);
      if (kind === "del") await kv.del(key);
      if (kind === "incr") call.value = String((await kv.incr(key)).value);
      call.end = performance.now();
      this.#servedSince[host] = Math.max(this.#servedSince[host], call.start);
    } catch (error) {
      if (!options || error.code !== "timeout") {
        throw new Error(`A ${kind} from host ${host} failed: ${error.message}`, { cause: error });
      }
      if (error.outcome === "not-run") return undefined;
    }
    this.history.push(call);
    return call.value;
  }

  stop() {
    this.#running = false;
    return Promise.all(this.#lanes);
  }

  /** After `stop`: reads every key, throws if anything is amiss, and gives the counters' values. */
  async check() {
    for (const key of REGISTERS) await this.#call(0, "get", key);
    const counters = {};
    for (const key of COUNTERS) {
      const made = this.history.filter((call) => call.kind === "incr" && call.key === key).length;
      counters[key] = Number((await this.#call(0, "get", key)) ?? 0);
      if (counters[key] !== made) {
        throw new Error(`Counter ${key} is ${counters[key]} after ${made} increments`);
      }
    }
    const violation = checkLinearizable(this.history);
    if (violation) throw new Error(`The history is not linearizable: ${violation}`);
    return counters;
  }
}
