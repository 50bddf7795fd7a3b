// Adds up the samples of V8 CPU profiles.
import { dirname } from "node:path";
import { figure, table } from "../../dist/tools/bench/report.js";

const ROOT = new URL("../../", import.meta.url).href;

function fileOf({ url }) {
  const library = /.*node_modules\/(.*)/.exec(url);
  return library ? `npm:${library[1]}` : url.replace(ROOT, "").replace(/^dist\//, "src/");
}

function folderOf(file) {
  if (file.startsWith("node:")) return file.replace("internal/", "").split("/")[0];
  return /^npm:(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? dirname(file);
}

/**
 * Counts busy samples in three ways. `byOwner` charges Node, libraries and native code to the nearest
 * function of ours that called them, which says who asked for a hash or a copy.
 */
export function summarize(profiles) {
  const summary = { total: 0, byFunction: new Map(), byFolder: new Map(), byOwner: new Map() };
  const add = (map, key, count) => map.set(key, (map.get(key) ?? 0) + count);
  for (const { nodes } of profiles) {
    const byId = new Map(nodes.map((node) => [node.id, node]));
    const pending = [{ node: nodes[0], caller: {} }];
    while (pending.length > 0) {
      const { node, caller } = pending.pop();
      const { callFrame, hitCount = 0, children = [] } = node;
      const name = callFrame.functionName || "(anonymous)";
      if (name === "(idle)") continue;
      const file = fileOf(callFrame);
      // Native functions have no file, and belong to the folder of their caller.
      const folder = file ? folderOf(file) : caller.folder;
      // V8 gives an addon's functions the names of unrelated ones.
      const native = !folder || folder.startsWith("node:") ? name : "(native)";
      const label = file
        ? `${name} ${file}:${callFrame.lineNumber + 1}`
        : `${native} ${folder ?? ""}`;
      const ours = /^src\/(?!crypto|formats)/.test(file);
      const owner = ours ? label : caller.owner;
      summary.total += hitCount;
      add(summary.byFunction, label, hitCount);
      add(summary.byFolder, folder ?? name, hitCount);
      add(summary.byOwner, owner ?? folder ?? name, hitCount);
      for (const id of children) pending.push({ node: byId.get(id), caller: { folder, owner } });
    }
  }
  return summary;
}

/** `cpuUsPerWrite` is what the profiled threads spent. It is shared out by the samples. */
export function formatSummary({ total, byFunction, byFolder, byOwner }, cpuUsPerWrite, top) {
  const section = (heading, counts) => {
    const rows = [...counts].sort((a, b) => b[1] - a[1]).slice(0, top);
    const cells = rows.map(([name, count]) => [
      name,
      ((100 * count) / total).toFixed(1),
      figure((cpuUsPerWrite * count) / total),
    ]);
    return table([[heading, "%", "µs/write"], ...cells]);
  };
  return [
    section("Self time by folder", byFolder),
    section("Self time by function", byFunction),
    section("With libraries, src/crypto and src/formats charged to their caller", byOwner),
  ].join("\n\n");
}
