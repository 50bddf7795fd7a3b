import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { createCluster, editJson } from "../support/cluster.js";
import { startLoad } from "../support/load.js";
import { freePorts, LOOPBACK, until } from "../support/net.js";
import { needs, which } from "../support/tools.js";

const pathOf = (file) => fileURLToPath(new URL(`../../${file}`, import.meta.url));
const RULES = pathOf("deploy/alerts.yml");
const MARKUP = '<img src=x onerror="alert(1)"> & Co';
const RIGHT_TO_LEFT = "\u202e";

async function startPrometheus(t, cluster) {
  const config = join(cluster.dir, "prometheus.yml");
  const targets = cluster.replicas.map(({ url }) => new URL(url).host);
  const settings = {
    global: { scrape_interval: "1s", evaluation_interval: "1s" },
    rule_files: [RULES],
    scrape_configs: [{ job_name: "destiny", static_configs: [{ targets }] }],
  };
  writeFileSync(config, JSON.stringify(settings));
  const address = `${LOOPBACK}:${await freePorts(1)}`;
  const flags = [`--config.file=${config}`, `--storage.tsdb.path=${join(cluster.dir, "tsdb")}`];
  const child = spawn("prometheus", [...flags, `--web.listen-address=${address}`], {
    stdio: "ignore",
  });
  const exit = once(child, "exit");
  t.after(() => child.kill("SIGKILL") && exit);
  return async (path) => (await (await fetch(`http://${address}/api/v1/${path}`)).json()).data;
}

test("promtool accepts the alert rules", needs("promtool"), () => {
  const { status, stderr } = spawnSync("promtool", ["check", "rules", RULES], { encoding: "utf8" });
  assert.equal(status, 0, stderr);
});

test("a cluster can be watched", async (t) => {
  const cluster = await createCluster(t);
  editJson(cluster.clusterFile, ({ replicas }) => (replicas[2].name = MARKUP + RIGHT_TO_LEFT));
  const [replica] = cluster.replicas;

  await t.test("a replica alone is healthy but not ready, and its port is read-only", async () => {
    await replica.start();
    assert.equal((await replica.fetch("/healthz")).status, 200);
    const ready = await replica.fetch("/readyz");
    assert.equal(ready.status, 503);
    assert.match(await ready.text(), /hears 1 of the 2 replicas/);
    assert.equal((await replica.fetch("/", { method: "POST" })).status, 405);
    assert.equal((await replica.fetch("/replica.key")).status, 404);
  });

  await cluster.start();
  const load = await startLoad(cluster);
  await load.progress();

  await t.test("the metrics follow the load, and the docs list them all", async () => {
    const metrics = await replica.metrics();
    for (const series of [
      "destiny_commands_total",
      'destiny_phase_seconds_count{phase="prove"}',
      'destiny_peer_sent_bytes_total{peer="1"}',
      'destiny_disk_used_bytes{part="log"}',
      "process_cpu_seconds_total",
    ]) {
      assert.ok(metrics.get(series) > 0, series);
    }
    const docs = readFileSync(pathOf("docs/operations.md"), "utf8");
    const text = await (await replica.fetch("/metrics")).text();
    const names = [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => name);
    assert.deepEqual(
      names.filter((name) => !docs.includes(`\`${name}\``)),
      [],
    );
  });

  await t.test(
    "Prometheus finds every series that a rule selects",
    needs("prometheus"),
    async (t) => {
      const api = await startPrometheus(t, cluster);
      const query = async (text) => (await api(`query?query=${encodeURIComponent(text)}`)).result;
      await until("all are scraped", async () => (await query("up == 1")).length === 3);
      const rules = (await api("rules")).groups.flatMap((group) => group.rules);
      assert.ok(rules.length > 0);
      for (const rule of rules) {
        assert.notEqual(rule.health, "err", rule.lastError);
        const selectors = rule.query.match(/\b(up|(destiny|process|nodejs)_\w+)(\{.*?\})?/g);
        // A healthy cluster has no problems. The tests of outages cover the rules that select them.
        for (const selector of selectors.filter((text) => !text.startsWith("destiny_problem"))) {
          assert.ok((await query(selector)).length >= 3, selector);
        }
      }
      assert.deepEqual(await query('{exported_instance!=""}'), []);
    },
  );

  await t.test("the status page is live, and names stay text", needs("chromium"), async (t) => {
    const { chromium } = await import("playwright-core");
    const browser = await chromium.launch({
      executablePath: which("chromium"),
      args: ["--disable-gpu"],
    });
    t.after(() => browser.close());
    const page = await browser.newPage({ viewport: { width: 1100, height: 800 } });
    const [requests, errors] = [[], []];
    page.on("request", (request) => requests.push(request.url()));
    page.on("console", (message) => errors.push(message.text()));
    page.on("pageerror", (error) => errors.push(error.message));
    const response = await page.goto(replica.url);
    assert.match(response.headers()["content-security-policy"], /^default-src 'none'/);
    const shows = (selector, pattern) =>
      until(`the page shows ${pattern}`, async () => pattern.test(await page.innerText(selector)));

    await shows("#throughput", /^[1-9]/);
    await shows("#latency", /\d ms$/);
    await shows("#instances", /Dissemination 2\t<img/);
    assert.equal(
      await page.innerText("#replicas tr:nth-child(3) td:nth-child(2)"),
      `${MARKUP}\\u202e`,
    );
    assert.ok(!(await page.innerText("body")).includes(RIGHT_TO_LEFT));
    await shows("#verdict", /can commit and prove/);
    assert.equal(await page.locator("img").count(), 0);

    await cluster.replicas[2].kill();
    await shows("#replicas tr:nth-child(3)", /Down/);
    await shows("#instances tr:nth-child(3)", /Leader down|replica-[01]\t.*On probation/);
    await shows("#problems", /Replica 2 is down[^]*last log line/);
    if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });

    // Only an owner that died owing slots is put on probation, so this answer is edited.
    const status = await (await replica.fetch("/status.json")).json();
    Object.assign(status.instances[2], { view: 2, leader: 1, probation: true });
    await page.route("**/status.json", (route) => route.fulfill({ json: status }));
    await shows("#instances tr:nth-child(3)", /replica-1\t2\tOn probation/);
    assert.deepEqual(errors, []);
    assert.deepEqual(
      requests.filter((url) => !url.startsWith(`${replica.url}/`)),
      [],
    );
  });

  await load.finish();
});
