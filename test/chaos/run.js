// Random kills, pauses and partitions on real processes under load, and then the checks.
import { randomInt } from "node:crypto";
import { mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Command, Option } from "commander";
import { fail } from "../../dist/cli/exit.js";
import { examples, seconds, wholeNumber } from "../../dist/cli/flags.js";
import { PROTOCOL_NAMES } from "../../dist/formats/protocols.js";
import { KvClient } from "../../dist/index.js";
import { interruptible } from "../../dist/cli/signals.js";
import { figure, table } from "../../dist/tools/bench/report.js";
import { Random } from "../../dist/tools/sim/random.js";
import { createCluster } from "../support/cluster.js";
import { episodes, FAULTS, faultsOf } from "./faults.js";
import { createHosts } from "./hosts.js";
import { Network } from "./network.js";
import { Workload } from "./workload.js";

/** Twice the longest timeout that replicas back off to. A longer wait is a stall. */
const STALL_MS = 64_000;
const MISSES_MAX = 3;
const CALL_TIMEOUT_MS = 600_000;
const SNAPSHOT_LOG_BYTES = 1024 * 1024;
/** Log lines that show which paths of recovery the run took. */
const RECOVERIES = ["view changed", "transfer finished", "unfinished write cut from log"];
/** With no replica lying and no signer rolled back, none of these may be logged. */
const ALARMS = ["peer message rejected", "signer locked", "snapshot damaged"];

class Chaos {
  #failure = new AbortController();
  #network = new Network();
  #hosts = [];
  #startMs;
  #workload;
  #misses = [];
  #counts;

  constructor(cluster, flags, signal) {
    Object.assign(this, { cluster, flags });
    this.signal = AbortSignal.any([signal, this.#failure.signal]);
  }

  /** Ends at the first failure, wherever that is noticed. */
  async run() {
    const aborted = new Promise((_, reject) => {
      this.signal.addEventListener("abort", () => reject(this.signal.reason));
    });
    await Promise.race([this.#run(), aborted]);
  }

  async #run() {
    const { cluster, flags } = this;
    const abort = (error) => this.#failure.abort(error);
    const random = new Random(flags.seed);
    const hosts = (this.#hosts = await createHosts(cluster, this.#network, abort));
    await Promise.all(hosts.flatMap(({ services }) => services.map((service) => service.start())));
    await cluster.start();
    const clients = await Promise.all(
      hosts.map(({ id, clusterFile }) =>
        cluster.connect({ cluster: clusterFile, replica: id, timeoutMs: CALL_TIMEOUT_MS }),
      ),
    );
    const stores = clients.map((client) => new KvClient(client));
    this.#workload = new Workload(stores, random.fork(), abort);
    this.#counts = new Map(faultsOf(hosts).map((name) => [name, 0]));
    this.#startMs = performance.now();
    await this.#served(hosts);

    for (const episode of episodes(random, hosts)) {
      const timeIsUp = performance.now() - this.#startMs >= 1000 * flags.seconds;
      if (timeIsUp && Math.min(...this.#counts.values()) > 0) break;
      await this.#play(episode);
    }
    await this.#served(hosts);
    await this.#workload.stop();
    await this.#judge();
  }

  async #play({ first, second, endure, calmMs }) {
    const endFirst = await this.#strike(first);
    const endSecond = second && (await this.#strike(second));
    if (endure) await this.#served(this.#hosts.filter((host) => host !== first.victim));
    await endFirst();
    await endSecond?.();
    if (calmMs === undefined) return;
    await this.#served(this.#hosts);
    await sleep(calmMs, undefined, { signal: this.signal });
  }

  async #strike({ name, victim, other, lengthMs }) {
    const what = FAULTS[name].total ? name : `${name}, host ${victim.id}`;
    this.#say(name === "cut one link" ? `${what} and host ${other.id}` : what);
    const network = this.#network;
    const end = await FAULTS[name].start({ hosts: this.#hosts, network, victim, other });
    await sleep(lengthMs, undefined, { signal: this.signal });
    return async () => {
      this.signal.throwIfAborted();
      if ((await end()) === false) this.#missed(name);
      else this.#counts.set(name, this.#counts.get(name) + 1);
      this.#say(`  over: ${what}`);
    };
  }

  /** Another fault may have closed the connections that a cut would strike, but not every time. */
  #missed(name) {
    this.#misses.push(name);
    const misses = this.#misses.filter((other) => other === name).length;
    if (misses >= MISSES_MAX && this.#counts.get(name) === 0)
      throw new Error(`Never fired: ${name}`);
  }

  /** Waits until these hosts' clients have each had an answer to a call that is yet to begin. */
  async #served(hosts) {
    const sinceMs = performance.now();
    const ids = hosts.map(({ id }) => id);
    for (let left = ids; left.length > 0;) {
      if (performance.now() - sinceMs > STALL_MS) {
        throw new Error(`The clients of host ${left.join(", ")} got no answer for ${STALL_MS} ms`);
      }
      await sleep(20, undefined, { signal: this.signal });
      left = left.filter((id) => !this.#workload.served(id, sinceMs));
    }
    this.#say(`  hosts ${ids.join(", ")} served after ${figure(performance.now() - sinceMs)} ms`);
  }

  async #judge() {
    const { cluster } = this;
    const counters = await this.#workload.check();
    await Promise.all(cluster.replicas.map((replica) => replica.ready()));
    const [{ height, digest }] = await cluster.converged();
    const logs = cluster.replicas.flatMap((replica) => replica.logs);
    const alarm = logs.find(({ msg }) => ALARMS.includes(msg));
    if (alarm) throw new Error(`A replica logged ${JSON.stringify(alarm)}`);

    const { history } = this.#workload;
    const unknown = history.filter(({ end }) => end === undefined).length;
    const rows = (entries) => entries.map(([name, count]) => [name, figure(count)]);
    const logged = RECOVERIES.map((text) => [text, logs.filter(({ msg }) => msg === text).length]);
    console.log(`
${table([["Fault", "Count"], ...rows([...this.#counts]), ["", ""], ["Logged", ""], ...rows(logged)])}

Linearizable: ${figure(history.length)} calls, ${unknown} of them given up with the outcome unknown
Exact counters: ${Object.values(counters).map(figure).join(" and ")}
One digest on ${cluster.replicas.length} replicas, all voting, at height ${height}: ${digest}`);
  }

  #say(text) {
    const elapsed = (performance.now() - this.#startMs) / 1000;
    console.log(`${elapsed.toFixed(1).padStart(6)} s  ${text}`);
  }

  /** Writes down what would explain a failure, and gives the directory. */
  async keepEvidence() {
    const dir = mkdtempSync(join(tmpdir(), "destiny-chaos-"));
    const save = (name, lines) =>
      writeFileSync(join(dir, name), lines.map((line) => `${JSON.stringify(line)}\n`).join(""));
    save("history.jsonl", this.#workload?.history ?? []);
    for (const { id, logs } of this.cluster.replicas) save(`replica-${id}.jsonl`, logs);
    await Promise.allSettled(
      this.cluster.replicas.map(async (replica) => {
        const response = await replica.fetch("/metrics", { signal: AbortSignal.timeout(3000) });
        writeFileSync(join(dir, `replica-${replica.id}.metrics`), await response.text());
      }),
    );
    return dir;
  }

  async close() {
    this.#failure.abort(new Error("The run is over"));
    void this.#workload?.stop();
    await Promise.all(this.#hosts.flatMap(({ services }) => services.map((s) => s.kill())));
    this.#network.close();
    await this.cluster.close();
  }
}

async function main(flags, signal) {
  const { protocol, replicas, seed } = flags;
  const rules = { snapshotLogBytes: SNAPSHOT_LOG_BYTES };
  const cluster = await createCluster(undefined, { protocol, replicas, rules });
  const again =
    `npm run test:chaos -- --protocol ${protocol} --replicas ${cluster.replicas.length} ` +
    `--seconds ${flags.seconds} --seed ${seed}`;
  console.log(again);
  const chaos = new Chaos(cluster, flags, signal);
  try {
    await chaos.run();
  } catch (error) {
    if (signal.aborted) throw error;
    console.error(`\nLogs, metrics and the history are in ${await chaos.keepEvidence()}`);
    console.error(`The same faults again, though not the same timing: ${again}`);
    throw error;
  } finally {
    await chaos.close();
  }
}

try {
  const command = new Command("npm run test:chaos --")
    .description("Kill, pause and partition real replicas under load, then check every answer.")
    .option(
      "--seconds <seconds>",
      "at least this long, and until each fault has come up",
      seconds,
      600,
    )
    .option("--seed <number>", "chooses the faults (default: random)", wholeNumber(0, 2 ** 32))
    .addOption(new Option("--protocol <name>").choices(PROTOCOL_NAMES).default("destiny"))
    .option("--replicas <count>", "(default: the protocol's least)", wholeNumber(3, 16));
  examples(command, "npm run test:chaos -- --seconds 60 --seed 7 --protocol dqpbft");
  const flags = { seed: randomInt(2 ** 32), ...command.exitOverride().parse().opts() };
  await interruptible((signal) => main(flags, signal));
} catch (error) {
  fail(error);
}
