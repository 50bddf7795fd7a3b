/** The status page. It is constant: every value arrives as JSON and is set as text. */

export const PAGE_HTML = /* html */ `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Destiny</title>
<link rel="stylesheet" href="status.css">
<script type="module" src="status.js"></script>
<header>
  <h1 id="name">Destiny</h1>
  <p id="state" role="status">Loading</p>
</header>
<p id="about" class="quiet"></p>
<main>
  <section id="diagnosis">
    <p id="verdict"></p>
    <ul id="problems"></ul>
  </section>
  <section class="tiles">
    <div>
      <h2>Commands per second</h2><strong id="throughput">–</strong>
      <svg viewBox="0 0 59 20" preserveAspectRatio="none" aria-hidden="true"><polyline id="throughput-line"/></svg>
      <span id="throughput-note" class="quiet"></span>
    </div>
    <div>
      <h2>Mean latency of batches sent here</h2><strong id="latency">–</strong>
      <svg viewBox="0 0 59 20" preserveAspectRatio="none" aria-hidden="true"><polyline id="latency-line"/></svg>
      <span id="latency-note" class="quiet"></span>
    </div>
    <div><h2>Height</h2><strong id="height">–</strong><span id="height-note" class="quiet"></span></div>
  </section>
  <h2>Replicas, as this one sees them</h2>
  <table>
    <thead><tr><th>Id<th>Name<th>Address<th>State<th>Height</thead>
    <tbody id="replicas"></tbody>
  </table>
  <h2>Instances</h2>
  <table>
    <thead><tr><th>Instance<th>Leader<th>View<th>State<th>Committed</thead>
    <tbody id="instances"></tbody>
  </table>
</main>
`;

export const PAGE_CSS = /* css */ `
:root {
  color-scheme: light dark;
  --rule: #8884; --quiet: #656d76; --good: #1a7f37; --fair: #9a6700; --bad: #cf222e; --line: #0969da;
}
@media (prefers-color-scheme: dark) {
  :root { --quiet: #9198a1; --good: #3fb950; --fair: #d29922; --bad: #f85149; --line: #4493f8; }
}
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
header { display: flex; flex-wrap: wrap; gap: 0 1rem; align-items: baseline; justify-content: space-between; }
h1, p { margin: 0; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; }
h2 { font-size: 1rem; margin: 2rem 0 0.25rem; }
.tiles { display: grid; grid-template-columns: repeat(auto-fit, minmax(15rem, 1fr)); gap: 1rem; margin-top: 1.5rem; }
.tiles div { border: 1px solid var(--rule); border-radius: 6px; padding: 0.75rem 1rem; }
.tiles h2 { margin: 0; font-weight: normal; }
.tiles strong { display: block; font-size: 1.75rem; }
svg { display: block; width: 100%; height: 2.5rem; overflow: visible; border-bottom: 1px solid var(--rule); }
polyline { fill: none; stroke: var(--line); stroke-width: 2; vector-effect: non-scaling-stroke; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 0.4rem 0.75rem 0.4rem 0; border-bottom: 1px solid var(--rule); }
td:nth-child(2), td:nth-child(3) { overflow-wrap: anywhere; }
td:nth-child(2) { min-width: 4.5em; }
th:last-child, td:last-child { text-align: right; padding-right: 0; }
th, .quiet { color: var(--quiet); font-weight: normal; font-size: 0.85rem; }
.good, .fair, .bad { font-weight: 600; }
.good { color: var(--good); }
.fair { color: var(--fair); }
.bad { color: var(--bad); }
#diagnosis { margin-top: 1.5rem; }
#problems { margin: 0; padding-left: 1.25rem; overflow-wrap: anywhere; }
#problems li { margin-top: 0.5rem; }
.stale main { opacity: 0.4; }
`;

export const PAGE_SCRIPT = /* js */ `
const POINTS = 60;
const lines = { throughput: [], latency: [] };
const byId = (id) => document.getElementById(id);
const count = (value) => Math.round(value).toLocaleString("en");
let last;

function say(element, content) {
  const [text, tone] = Array.isArray(content) ? content : [content];
  element.textContent = text;
  if (tone) element.className = tone;
}

function fill(id, rows) {
  byId(id).replaceChildren();
  for (const cells of rows) {
    const row = byId(id).insertRow();
    for (const cell of cells) say(row.insertCell(), cell);
  }
}

function plot(name, value) {
  const values = (lines[name] = [...lines[name], value].slice(-POINTS));
  const peak = Math.max(...values);
  const point = (y, x) => POINTS - values.length + x + "," + (20 - (20 * y) / (peak || 1));
  byId(name + "-line").setAttribute("points", values.map(point).join(" "));
  return peak;
}

function drawRates(now, before) {
  const throughput = (1000 * (now.commands - before.commands)) / (now.uptimeMs - before.uptimeMs);
  say(byId("throughput"), count(throughput));
  say(byId("throughput-note"), "peak " + count(plot("throughput", throughput)) + " in the last minute");

  const phases = now.phases
    .map((phase, i) => [phase.name, (phase.totalMs - before.phases[i].totalMs) / (phase.count - before.phases[i].count)])
    .filter(([, meanMs]) => Number.isFinite(meanMs));
  const latencyMs = phases.reduce((sum, [, meanMs]) => sum + meanMs, 0);
  plot("latency", latencyMs);
  say(byId("latency"), phases.length ? latencyMs.toFixed(1) + " ms" : "–");
  say(byId("latency-note"), phases.map(([name, ms]) => name + "\\u00a0" + ms.toFixed(1)).join(" · ") || "no batch in the last second");
}

function replicaState({ up, voting }, id, problems) {
  const causes = problems.filter(({ replicas }) => replicas.includes(id)).map(({ cause }) => cause);
  if (causes.length > 0) {
    const text = causes.join(", ").replaceAll("-", " ");
    return [text[0].toUpperCase() + text.slice(1), up && voting ? "fair" : "bad"];
  }
  if (!up) return ["Not heard", "bad"];
  return voting ? ["Voting", "good"] : ["Not voting", "fair"];
}

function drawDiagnosis({ verdict, canProve, problems }) {
  say(byId("verdict"), [verdict, !canProve ? "bad" : problems.length > 0 ? "fair" : "good"]);
  // Left alone while it holds, so that its text can be selected.
  if (JSON.stringify(problems) === JSON.stringify(last?.problems)) return;
  byId("problems").replaceChildren(...problems.map(({ message, remedy }) => {
    const [item, advice] = ["li", "p"].map((tag) => document.createElement(tag));
    say(advice, [remedy, "quiet"]);
    item.append(message, advice);
    return item;
  }));
}

function instanceState({ view, leader, settled, probation }, replicas) {
  // An instance that owes nothing keeps its leader, even one that is down.
  if (!replicas[leader].up) return ["Leader down", "bad"];
  if (!replicas[leader].voting) return ["Leader not voting", "bad"];
  if (probation) return ["On probation", "fair"];
  return settled || view === 0 ? ["Normal", "good"] : ["Changing view", "fair"];
}

function draw(status) {
  const { id, replicas } = status;
  document.title = replicas[id].label + " · Destiny";
  say(byId("name"), replicas[id].label);
  drawDiagnosis(status);
  say(byId("state"), status.notReady ? ["Not ready: " + status.notReady, "bad"] : ["Ready", "good"]);
  say(byId("about"), [
    "Replica " + id,
    "protocol " + status.protocol,
    "quorum " + status.quorum + " of " + replicas.length,
    "application " + status.app,
    "cluster " + status.fingerprint.slice(0, 16),
  ].join(" · "));
  say(byId("height"), count(status.height));
  say(byId("height-note"), count(status.lag) + " behind its peers · client connections: " + count(status.clients));
  fill("replicas", replicas.map((r, i) => [i, r.label, r.address, replicaState(r, i, status.problems), r.height === undefined ? "–" : count(r.height)]));
  fill("instances", status.instances.map((i) => [i.name, replicas[i.leader].label, i.view, instanceState(i, replicas), count(i.committed)]));
  if (last && status.uptimeMs > last.uptimeMs && status.commands >= last.commands) drawRates(status, last);
  last = status;
}

for (;;) {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(5000) });
    draw(await response.json());
    document.body.className = "";
  } catch {
    say(byId("state"), ["This replica does not answer", "bad"]);
    document.body.className = "stale";
  }
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
`;
