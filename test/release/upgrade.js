// One cluster's way from the release to the checkout, a replica at a time and under load.
import assert from "node:assert/strict";
import { until } from "../support/net.js";
import { MixedCluster } from "./mixed-cluster.js";
import { MixedLoad } from "./mixed-load.js";

/** Several times the longest timeout that replicas back off to. A longer wait is a stall. */
const STALL_MS = 120_000;
/** For what has no wait of its own, such as a replica that ignores SIGTERM. */
const UPGRADE_MINUTES_MAX = 20;
/** No replica lies here, so any of these means that one build misreads the other. */
const ALARMS = ["peer message rejected", "signer locked", "snapshot damaged"];
const BALLAST = new Uint8Array(1 << 20);
/** Enough to pass the default `snapshotLogBytes` three times. */
const BALLAST_PUTS_MAX = 200;

const isMixed = (replicas) => new Set(replicas.map(({ build }) => build)).size > 1;
const wait = (what, check) => until(what, check, STALL_MS);

class Upgrade {
  #counts = { quorums: 0, snapshots: 0, transfers: 0 };
  #load;
  /** For each build, a client that is no part of the load. */
  #admins = new Map();

  constructor(cluster, { release, checkout, say }, fail) {
    Object.assign(this, { cluster, release, checkout, say, fail });
    this.builds = [release, checkout];
  }

  async run(protocol) {
    const { cluster, release, checkout } = this;
    await cluster.init(release, protocol);
    await Promise.all(cluster.replicas.map((replica) => cluster.start(replica, release)));
    await Promise.all(cluster.replicas.map((replica) => replica.ready()));
    for (const build of this.builds) this.#admins.set(build, await cluster.connect(build));
    this.#load = await MixedLoad.start(cluster, this.builds, this.fail);
    await this.#served();

    for (const replica of cluster.replicas) {
      await this.#takeDown(replica);
      await this.#bringUp(replica, checkout);
      this.say(`replica ${replica.id} is upgraded`);
      if (!isMixed(cluster.replicas)) continue;
      await this.#letEachBuildLead();
      await this.#rejoinLoneReplica();
    }

    const calls = await this.#load.finish();
    const height = await this.#converged();
    const receipts = this.#load.receiptsChecked;
    return { replicas: cluster.replicas.length, calls, receipts, ...this.#counts, height };
  }

  stopLoad() {
    void this.#load?.stop();
  }

  async #takeDown(replica) {
    await this.cluster.stop(replica);
    await this.#served();
  }

  async #bringUp(replica, build) {
    await this.cluster.start(replica, build);
    await wait(`replica ${replica.id} is ready`, () => replica.ready());
    await this.#served();
  }

  /** Waits until every client has an answer to a call that is yet to begin, and checks receipts. */
  async #served() {
    const sinceMs = performance.now();
    await wait("every client of both builds is served", () => this.#load.servedSince(sinceMs));
    this.#load.checkReceipts();
    this.#checkLogs();
  }

  #checkLogs() {
    const logs = this.cluster.replicas.flatMap((replica) => replica.logs);
    const alarm = logs.find(({ msg }) => ALARMS.includes(msg));
    if (alarm) throw new Error(`A replica logged ${JSON.stringify(alarm)}`);
  }

  #status(build = this.checkout) {
    return this.#admins.get(build).status();
  }

  /** The running replica that all running replicas follow, in a view that has committed. */
  #primary() {
    return wait("the replicas follow one primary", async () => {
      const { replicas } = await this.#status();
      const orderings = this.cluster.running.map(({ id }) => replicas[id].instances.at(-1));
      const [{ view, leader }] = orderings;
      const agreed = orderings.every((ordering) => ordering.settled && ordering.view === view);
      return agreed && this.cluster.running.find(({ id }) => id === leader);
    });
  }

  /**
   * Stops one primary after another, until each build has taken over in a quorum that needs both.
   * With one replica down, the others are exactly a quorum, so each of them votes on everything.
   */
  async #letEachBuildLead() {
    const { cluster } = this;
    const { quorum } = await this.#status();
    const led = new Set();
    for (let round = 0; led.size < this.builds.length; round++) {
      assert.ok(round < 3 * cluster.replicas.length, "One build never leads a quorum of both");
      const deposed = await this.#primary();
      await this.#takeDown(deposed);
      assert.equal(cluster.running.length, quorum);
      const primary = await this.#primary();
      if (isMixed(cluster.running) && !led.has(primary.build)) {
        if (led.size === 0) await this.#certifyScheduledSnapshot();
        else await this.#certifyRequestedSnapshot();
        led.add(primary.build);
        this.#counts.quorums++;
        const members = cluster.running.map(({ id, build }) => `${id} (${build.name})`);
        this.say(`  ${primary.id} takes over and leads ${members.join(", ")}`);
      }
      await this.#bringUp(deposed);
    }
  }

  /**
   * Gives a check that every running replica has since had a snapshot of its own making certified.
   * One build has a single replica in a mixed quorum, and a certificate takes two equal snapshots.
   */
  async #watchCertificates() {
    const count = () =>
      Promise.all(this.cluster.running.map((replica) => replica.steps("snapshot-certified")));
    const before = await count();
    return async () => (await count()).every((certified, i) => certified > before[i]);
  }

  /** Fills the log, so the builds must also agree on when a snapshot is due. */
  async #certifyScheduledSnapshot() {
    const allCertified = await this.#watchCertificates();
    const kv = new this.release.library.KvClient(this.#admins.get(this.release));
    for (let puts = 0; puts < BALLAST_PUTS_MAX && !(await allCertified()); puts++) {
      await kv.put("filler", BALLAST, { timeoutMs: STALL_MS });
    }
    await wait("both builds certify a scheduled snapshot", allCertified);
    this.#counts.snapshots++;
  }

  async #certifyRequestedSnapshot() {
    const allCertified = await this.#watchCertificates();
    await this.#admins.get(this.checkout).access.snapshot({ timeoutMs: STALL_MS });
    await wait("both builds certify a requested snapshot", allCertified);
    this.#counts.snapshots++;
  }

  /** A replica that is alone on its build loses its data, and has only the other build to ask. */
  async #rejoinLoneReplica() {
    const { replicas } = this.cluster;
    const lone = replicas.find(({ build }) => replicas.filter((r) => r.build === build).length < 2);
    if (!lone) return;
    const transfers = () => lone.logs.filter(({ msg }) => msg === "transfer finished").length;
    await this.#takeDown(lone);
    const before = transfers();
    await lone.build.run("rejoin", "--dir", lone.dir);
    await this.#bringUp(lone);
    await wait(`replica ${lone.id} installs a snapshot from its peers`, () => transfers() > before);
    this.#counts.transfers++;
    this.say(`  ${lone.id} (${lone.build.name}) rejoins from a snapshot of the other build`);
  }

  /** Waits until both builds' clients hear of one digest at one height, and gives the height. */
  async #converged() {
    const height = await wait("all replicas vote, and have one digest at one height", async () => {
      const statuses = await Promise.all(this.builds.map((build) => this.#status(build)));
      const reports = statuses.flatMap(({ replicas }) => replicas);
      const states = new Set(reports.map(({ height, digest }) => `${height} ${digest}`));
      if (states.size > 1) throw new Error([...states].join(", "));
      return reports.every(({ voting }) => voting) && reports[0].height;
    });
    this.#checkLogs();
    return height;
  }
}

/**
 * Upgrades a new cluster of this protocol, and gives counts of what that took. It ends at the first
 * failure, wherever that is noticed, or when `signal` fires, and leaves no process or folder.
 */
export async function upgradeCluster(protocol, { signal, ...context }) {
  signal.throwIfAborted();
  let fail;
  const failed = new Promise((_, reject) => (fail = reject));
  signal.addEventListener("abort", () => fail(signal.reason));
  const overdue = new Error(`The upgrade took over ${UPGRADE_MINUTES_MAX} minutes`);
  const deadline = setTimeout(fail, UPGRADE_MINUTES_MAX * 60_000, overdue);
  const cluster = new MixedCluster(fail);
  const upgrade = new Upgrade(cluster, context, fail);
  try {
    return await Promise.race([upgrade.run(protocol), failed]);
  } catch (error) {
    for (const { logs } of signal.aborted ? [] : cluster.replicas) {
      for (const line of logs.slice(-5)) console.error(JSON.stringify(line));
    }
    throw error;
  } finally {
    clearTimeout(deadline);
    upgrade.stopLoad();
    await cluster.close();
  }
}
