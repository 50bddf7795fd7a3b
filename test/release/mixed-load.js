// The chaos test's workload, run by clients of two builds that check each other's receipts.
import assert from "node:assert/strict";
import { randomInt } from "node:crypto";
import { Random } from "../../dist/tools/sim/random.js";
import { Workload } from "../chaos/workload.js";

/** A store that keeps its latest answer. It drops the workload's short timeouts: no call may fail. */
class Caller {
  latest;

  constructor(build, client) {
    Object.assign(this, { build, client, kv: new build.library.KvClient(client) });
  }

  get = (key) => this.#keep(this.kv.get(key));
  put = (key, value) => this.#keep(this.kv.put(key, value));
  del = (key) => this.#keep(this.kv.del(key));
  incr = (key) => this.#keep(this.kv.incr(key));

  async #keep(call) {
    this.latest = await call;
    return this.latest;
  }
}

export class MixedLoad {
  receiptsChecked = 0;
  #cluster;
  #builds;
  #callers;
  #workload;

  /** Starts a client of each build at each replica. A call that fails is reported to `fail`. */
  static async start(cluster, builds, fail) {
    const connecting = builds.flatMap((build) =>
      cluster.replicas.map(
        async ({ id }) => new Caller(build, await cluster.connect(build, { replica: id })),
      ),
    );
    return new MixedLoad(cluster, builds, await Promise.all(connecting), fail);
  }

  constructor(cluster, builds, callers, fail) {
    this.#cluster = cluster;
    this.#builds = builds;
    this.#callers = callers;
    this.#workload = new Workload(callers, new Random(randomInt(2 ** 32)), fail);
  }

  /** Whether every client has had an answer to a call that began after `timeMs`. */
  servedSince(timeMs) {
    return this.#callers.every((_, index) => this.#workload.served(index, timeMs));
  }

  /** Both builds must accept each client's latest receipt, and read the same from it. */
  checkReceipts() {
    for (const { build: holder, latest } of this.#callers) {
      const receipt = JSON.parse(JSON.stringify(latest.receipt));
      const [older, newer] = this.#builds.map(({ name, library }) => {
        try {
          return library.verifyReceipt(receipt, this.#cluster.clusterFile);
        } catch (cause) {
          throw new Error(`The ${name} refuses a receipt of the ${holder.name}`, { cause });
        }
      });
      // The newer build may say more about a receipt.
      assert.deepEqual({ ...newer, ...older }, { ...newer });
      this.receiptsChecked++;
    }
  }

  stop() {
    return this.#workload.stop();
  }

  /** Requires exact counters and a linearizable history. Gives each build's answered calls. */
  async finish() {
    await this.stop();
    await this.#workload.check();
    const { history } = this.#workload;
    return this.#builds.map(
      (build) => history.filter(({ host }) => this.#callers[host].build === build).length,
    );
  }
}
