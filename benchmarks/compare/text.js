// Runs and judged targets as text.
import { figure, table } from "../../dist/tools/bench/report.js";
import { MB } from "../state/store.js";
import { sum } from "../support/script.js";

const megabytes = (bytes) => `${figure(bytes / MB)} MB`;

export function describe(run) {
  if (run.corePercent) return `${run.corePercent.map(figure).join(", ")} % of a core`;
  if (run.peakBytesByPass) {
    const peaks = run.peakBytesByPass.map(megabytes).join(", ");
    return `${megabytes(run.liveBytes)} live, peaks of ${peaks}, ${megabytes(run.emptiedBytes)} when emptied`;
  }
  if (run.rejoinSeconds) {
    const load = `${figure(run.writes)} writes meanwhile, the longest ${figure(run.longestWriteMs)} ms`;
    return `${figure(run.rejoinSeconds)} s, ${megabytes(run.memoryBytes)} of memory, ${load}`;
  }
  const { writesPerSecond, latencyMs, replicas, generator, linkBitsPerSecond } = run;
  const parts = [
    `${figure(writesPerSecond)} writes/s`,
    `p50 ${figure(latencyMs.p50)} ms`,
    `p99 ${figure(latencyMs.p99)} ms`,
    `CPU ${figure(sum(replicas.map((replica) => replica.cpuUsPerWrite)))} + ${figure(generator.cpuUsPerWrite)} µs/write`,
  ];
  if (linkBitsPerSecond) {
    parts.push(
      `links ${linkBitsPerSecond.map((bits) => (bits / 1e6).toFixed(1)).join(" ")} Mbit/s`,
    );
  }
  if (replicas.some(({ viewChanges }) => viewChanges)) parts.push("a leader changed");
  return parts.join(", ");
}

function boundOf({ least, most, under }) {
  if (least !== undefined) return `≥ ${least}`;
  return most === undefined ? `< ${under}` : `≤ ${most}`;
}

export function formatRows(rows) {
  const cells = rows.map((row) => {
    const times = row.against === undefined ? "" : "×";
    return [
      row.case,
      row.what,
      figure(row.ours),
      times && figure(row.against),
      times && `${figure(row.value)}×`,
      `${boundOf(row)}${times}`,
      row.met ? "met" : row.value === null ? "FAILED" : "MISSED",
    ];
  });
  return table([["Case", "Figure", "Ours", "Against", "Ratio", "Target", ""], ...cells], 2);
}
