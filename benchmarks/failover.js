// Kills each replica in turn under load, with default settings, and prints what the clients saw.
import { setTimeout as sleep } from "node:timers/promises";
import { Command } from "commander";
import { seconds } from "../dist/cli/flags.js";
import { PROTOCOLS } from "../dist/formats/protocols.js";
import { KvClient } from "../dist/index.js";
import { withLocalCluster } from "../dist/tools/bench/local-cluster.js";
import { withClients } from "../dist/tools/bench/measure.js";
import { figure, table } from "../dist/tools/bench/report.js";
import { readMetrics } from "../dist/tools/bench/usage.js";
import { Workload } from "../dist/tools/bench/workload.js";
import * as script from "./support/script.js";

const GAP_MS_TARGET = 3000;
const RECOVERY_MS_MAX = 120_000;
const POLL_MS = 200;
const BIN_MS = 250;
const BINS_PER_LINE = 80;
const BARS = "▁▂▃▄▅▆▇█";

/** What the clients see from one kill until the next. Times count from the kill. */
class Round {
  startMs = performance.now();
  events = [];
  failures = [];
  writesPerBin = [];
  overall = { lastMs: 0, gapMs: 0 };

  constructor(clients) {
    this.clients = Array.from({ length: clients }, () => ({ lastMs: 0, gapMs: 0 }));
  }

  get nowMs() {
    return performance.now() - this.startMs;
  }

  event(what) {
    this.events.push({ atMs: this.nowMs, what });
  }

  /** `fresh` if the call began after the kill: an earlier one may have been proved before it. */
  wrote(client, fresh) {
    const { nowMs } = this;
    if (fresh) this.clients[client].resumedMs ??= nowMs;
    const bin = Math.floor(nowMs / BIN_MS);
    this.writesPerBin[bin] = (this.writesPerBin[bin] ?? 0) + 1;
    for (const track of [this.overall, this.clients[client]]) this.#endGap(track, nowMs);
  }

  /** A gap that is still open counts too. */
  finish() {
    const { nowMs, overall, clients, failures } = this;
    for (const track of [overall, ...clients]) this.#endGap(track, nowMs);
    const resumedMs = Math.max(...clients.map((client) => client.resumedMs ?? nowMs));
    const resumed = { atMs: resumedMs, what: "writes have resumed for every client" };
    const bins = { length: Math.floor(nowMs / BIN_MS) };
    return {
      resumedMs,
      gapMs: overall.gapMs,
      clientGapsMs: clients.map(({ gapMs }) => gapMs),
      failures,
      events: [...this.events, resumed].sort((a, b) => a.atMs - b.atMs),
      binMs: BIN_MS,
      writesPerBin: Array.from(bins, (_, bin) => this.writesPerBin[bin] ?? 0),
    };
  }

  #endGap(track, nowMs) {
    track.gapMs = Math.max(track.gapMs, nowMs - track.lastMs);
    track.lastMs = nowMs;
  }
}

/** Notes the stages of a replica's return, in order, and tells whether it reached them all. */
async function followReturn(cluster, observer, id, round) {
  let heightBefore = Infinity;
  const stages = new Map([
    ["it answers", (own) => own.up],
    ["it has caught up", (own) => own.up && own.height >= heightBefore],
    ["it votes", (own) => own.voting],
  ]);
  if (PROTOCOLS[(await observer.status()).protocol].ordering === "dqbft") {
    // Just after its start it may not yet know that it was replaced, so the others must agree.
    const leads = (replica) => replica.instances?.[id].leader === id;
    stages.set("it coordinates", (own, all) => own.coordinating && all.every(leads));
    stages.set("it has proved a batch of its own clients", async (own) => {
      const reading = own.coordinating && (await readMetrics(cluster.statusAddresses[id]));
      return reading && reading.total('destiny_phase_seconds_count{phase="prove"}') > 0;
    });
  }
  while (stages.size > 0 && round.nowMs < RECOVERY_MS_MAX) {
    const { replicas } = await observer.status();
    for (const [what, reached] of stages) {
      if (!(await reached(replicas[id], replicas))) break;
      round.event(what);
      stages.delete(what);
    }
    // Under load there is no one height, so it must reach where the others were a poll ago.
    heightBefore = Math.max(...replicas.map(({ height }) => height));
    await sleep(POLL_MS, undefined, { signal: cluster.signal });
  }
  for (const what of stages.keys()) round.event(`still not true: ${what}`);
  return stages.size === 0;
}

function formatRound({ replica, primary, events, writesPerBin, gapMs, clientGapsMs, failures }) {
  const most = Math.max(...writesPerBin);
  const bars = writesPerBin.map((n) => (n ? BARS[Math.ceil((BARS.length * n) / most) - 1] : "·"));
  return [
    `Replica ${replica}${primary ? ", the ordering primary" : ""}`,
    ...events.map(({ atMs, what }) => `${(atMs / 1000).toFixed(2).padStart(8)} s  ${what}`),
    `  Writes in each ${BIN_MS} ms, up to ${figure(most)} (· is none):`,
    ...(bars.join("").match(new RegExp(`.{1,${BINS_PER_LINE}}`, "g")) ?? []).map((l) => `  ${l}`),
    `  Longest gap: ${figure(gapMs)} ms; by client: ${clientGapsMs.map(figure).join(" / ")} ms`,
    `  Failed calls: ${failures.length}${failures.length > 0 ? `, first: ${failures[0]}` : ""}`,
    "",
  ].join("\n");
}

async function killEach(cluster, clients, flags) {
  const pause = (seconds) => sleep(1000 * seconds, undefined, { signal: cluster.signal });
  const workload = new Workload(script.VALUE_BYTES);
  let round = new Round(clients.length);
  let running = true;
  const lanes = Array.from({ length: flags.inFlight }, async (_, lane) => {
    const client = lane % clients.length;
    const kv = new KvClient(clients[client]);
    while (running) {
      const begunIn = round;
      try {
        await kv.put(workload.key(), workload.value());
        round.wrote(client, begunIn === round);
      } catch (error) {
        round.failures.push(error.message);
        await sleep(POLL_MS);
      }
    }
  });

  const [observer] = clients;
  const left = new Set(cluster.statusAddresses.keys());
  const rounds = [];
  try {
    await pause(flags.warmUp);
    if (round.failures.length > 0) throw new Error(`Before any kill: ${round.failures[0]}`);
    while (left.size > 0) {
      // The primary goes first, because a kill may move that office to a replica that had its turn.
      const { primary } = await observer.status();
      const replica =
        rounds.length === 0 ? primary : ([...left].find((id) => id !== primary) ?? primary);
      left.delete(replica);
      round = new Round(clients.length);
      round.event("SIGKILL");
      await cluster.kill(replica);
      await pause(flags.down);
      cluster.start(replica);
      round.event("its process starts");
      const recovered = await followReturn(cluster, observer, replica, round);
      await pause(flags.warmUp);
      rounds.push({ replica, primary: replica === primary, recovered, ...round.finish() });
      console.log(formatRound(rounds.at(-1)));
      if (!recovered) break;
    }
  } finally {
    running = false;
  }
  // A call that fails now still joins the last round's failures.
  await Promise.all(lanes);
  return rounds;
}

async function failover(flags, signal) {
  const conditions = script.conditions();
  const rounds = await withLocalCluster({ ...flags, signal }, (cluster) =>
    withClients(cluster, script.settingsOf(flags), (clients) => killEach(cluster, clients, flags)),
  );
  script.saveJson(flags.out, { conditions, flags, rounds });
  const rows = rounds.map(({ replica, primary, resumedMs, clientGapsMs, failures, recovered }) => {
    const gapMs = Math.max(...clientGapsMs);
    const misses = [
      Math.max(resumedMs, gapMs) > GAP_MS_TARGET && `over ${figure(GAP_MS_TARGET)} ms`,
      failures.length > 0 && "calls failed",
      !recovered && "no full return",
    ].filter(Boolean);
    if (misses.length > 0) process.exitCode = 1;
    return [
      `replica ${replica}${primary ? " (primary)" : ""}`,
      figure(resumedMs),
      figure(gapMs),
      String(failures.length),
      misses.length > 0 ? `MISSED: ${misses.join(", ")}` : "met",
    ];
  });
  const heading = [
    "Killed",
    "Resumed, ms",
    "Longest gap of a client, ms",
    "Failed calls",
    "Targets",
  ];
  console.log(`${table([heading, ...rows])}\n\nThe timelines are in ${flags.out}`);
}

await script.runScript(
  script
    .loadFlags(new Command("npm run bench:failover --"), { inFlight: 384 })
    .option("--down <seconds>", "how long each replica stays dead", seconds, 5)
    .option("--out <file>", "where to write JSON", "benchmarks/results/failover.json"),
  failover,
);
