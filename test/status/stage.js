// A cluster of real processes, and a check that all who report on it say the same.
import assert from "node:assert/strict";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { readStatus } from "../../dist/client/status.js";
import { loadClientKey } from "../../dist/files/client-key.js";
import { createCredentials } from "../../dist/net/client-link.js";
import { createCluster } from "../support/cluster.js";
import { until } from "../support/net.js";
import { firing } from "./alerts.js";

export const APP = fileURLToPath(new URL("app.js", import.meta.url));
const FAULTS = new URL("faults.js", import.meta.url).href;
const TIMEOUT_MS = 400;
const PATIENCE_MS = 120_000;
const CLUSTER_ALERTS = ["DestinyCannotCommit", "DestinyCannotProve", "DestinyClusterGone"];

const brief = (problems) =>
  Object.fromEntries(problems.map(({ cause, replicas }) => [cause, replicas]));

class Stage {
  /** Replicas that run, but will never answer. */
  hung = [];

  constructor(cluster) {
    this.cluster = cluster;
    this.credentials = createCredentials(loadClientKey(cluster.clientKeyFile).seed);
  }

  /** Starts these replicas, or starts them again. Each has a time zone of its own. */
  start(ids, { env, ...options } = {}) {
    const zones = ["UTC", "Asia/Tokyo", "America/Lima", "Asia/Dubai"];
    return this.each(ids, (replica) =>
      replica.restart({
        nodeFlags: ["--import", FAULTS],
        env: { TZ: zones[replica.id], ...env },
        ...options,
      }),
    );
  }

  each(ids, action) {
    return Promise.all(ids.map((id) => action(this.cluster.replicas[id])));
  }

  /** Sets one of those in faults.js, or with none ends it. */
  inject(ids, fault) {
    return this.each(ids, ({ child }) => child.send({ fault }) && once(child, "message"));
  }

  answers({ id, running }) {
    return running && !this.hung.includes(id);
  }

  /** Everyone's account at about one moment. A replica that does not answer has none. */
  async look() {
    const views = this.cluster.replicas.map(async (replica) => {
      if (!this.answers(replica)) return undefined;
      const ready = await replica.fetch("/readyz");
      const readyz = { status: ready.status, text: await ready.text() };
      const page = await (await replica.fetch("/status.json")).json();
      return { id: replica.id, readyz, page, metrics: await replica.metrics() };
    });
    const status = readStatus(this.cluster.cluster, this.credentials, 3000);
    const [first, ...rest] = await Promise.all([status, ...views]);
    return { status: first, views: rest };
  }

  /** Waits until status, and each replica's page, probe and metrics, give this verdict. */
  agreed({ canCommit, canProve = canCommit, problems, unready = [], except = [] }) {
    const check = async () => {
      const seen = await this.look();
      const { status, views } = seen;
      assert.deepEqual(brief(status.problems), problems);
      assert.deepEqual([status.canCommit, status.canProve], [canCommit, canProve]);
      for (const { id, readyz, page, metrics } of views.filter(Boolean)) {
        if (except.includes(id)) continue;
        const gauges = ["can_commit", "can_prove", "ready"].map((n) => metrics.get(`destiny_${n}`));
        const ready = canProve && !unready.includes(id);
        assert.deepEqual([page.canCommit, page.canProve], [canCommit, canProve], `page ${id}`);
        assert.deepEqual(gauges, [canCommit, canProve, ready].map(Number), `metrics ${id}`);
        assert.equal(readyz.status, ready ? 200 : 503, readyz.text);
        assert.equal(page.problems.length > 0, status.problems.length > 0);
        for (const { cause, replicas, remedy } of page.problems) {
          const series = `destiny_problem{cause="${cause}",replica_id="${replicas[0]}"}`;
          assert.equal(metrics.get(series), 1, series);
          assert.ok(ready || readyz.text.includes(remedy), readyz.text);
        }
      }
      return seen;
    };
    // A look costs every replica a handshake and a scrape, and little changes within a timeout.
    const paced = () => sleep(TIMEOUT_MS).then(check);
    return until("all agree", paced, PATIENCE_MS).catch(({ cause }) => Promise.reject(cause));
  }

  /** Keeps the metrics, as what Prometheus saw before the next outage. */
  async healthy() {
    const seen = await this.agreed({ canCommit: true, problems: {} });
    this.before = seen.views;
    return seen;
  }

  /** The alerts that fire if these scrapes follow the last healthy ones, if there were any. */
  alerts(views) {
    const scrapes = (view, id) => [(this.before?.[id] ?? view).metrics, view?.metrics];
    return firing(views.map((view, id) => ({ scrapes: scrapes(view, id) })));
  }

  /** As `agreed`. Then `destiny status` must name each cause, and these alerts must fire. */
  async shows({ alerts, ...verdict }) {
    const seen = await this.agreed(verdict);
    const { canCommit, canProve = canCommit } = verdict;
    const text = await until("destiny status says the same", async () => {
      const { code, stdout } = await this.cluster.cli("status", "--check");
      assert.equal(code, canProve ? 0 : 1);
      assert.match(stdout, canCommit ? /The cluster can commit/ : /The cluster cannot commit/);
      for (const { cause, message, remedy } of seen.status.problems) {
        assert.ok(stdout.includes(`${cause}: ${message.split(":")[0]}`), stdout);
        assert.ok(stdout.includes(remedy), stdout);
      }
      return stdout;
    });
    const fired = await this.alerts(seen.views);
    const relevant = (name) => alerts.includes(name) || CLUSTER_ALERTS.includes(name);
    assert.deepEqual(fired.filter(relevant), alerts.toSorted(), `of ${fired}`);
    if (process.env.DESTINY_TEST_LOGS) console.log(text, fired);
    return { ...seen, text };
  }
}

export async function createStage(t, protocol, app = APP, version) {
  const tuning = { timeoutMs: TIMEOUT_MS };
  return new Stage(await createCluster(t, { protocol, app, tuning, version }));
}
