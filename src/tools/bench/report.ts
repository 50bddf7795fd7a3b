/** Results and progress as text. */
import type { Progress } from "./load.js";
import type { BenchResult } from "./measure.js";

/** At least three significant digits, and a dash for what could not be measured. */
export function figure(value: number | null | undefined): string {
  if (value === null || value === undefined) return "-";
  const digits = value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", digits);
}

/** The first `textColumns` columns are set to the left, and the others to the right. */
export function table(rows: readonly (readonly string[])[], textColumns = 1): string {
  const width = (column: number): number =>
    Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const pad = (cell: string, column: number): string =>
    column < textColumns ? cell.padEnd(width(column)) : cell.padStart(width(column));
  return rows.map((row) => row.map(pad).join("  ").trimEnd()).join("\n");
}

export function formatResult(result: BenchResult): string {
  const { protocol, replicas, clients, inFlight, valueBytes, keys, latencyMs } = result;
  const lines = [
    `${protocol}, ${replicas.length} replicas; clients: ${clients}; calls in flight: ${figure(inFlight)}`,
    `${figure(result.writes)} puts of ${figure(valueBytes)} bytes in ${figure(result.seconds)} s, ` +
      `${keys === null ? "each to a new key" : `over ${figure(keys)} keys`}, every receipt verified`,
    "",
    `Throughput  ${figure(result.writesPerSecond)} writes/s`,
    `Latency     p50 ${figure(latencyMs.p50)} ms, p99 ${figure(latencyMs.p99)} ms, max ${figure(latencyMs.max)} ms`,
    "",
    table([
      ["", "CPU µs/write", "Memory MB", "Sent B/write", "Blocks/s"],
      ...replicas.map((replica) => [
        `replica ${replica.id}`,
        figure(replica.cpuUsPerWrite),
        figure(replica.memoryBytes && replica.memoryBytes / 1e6),
        figure(replica.sentBytesPerWrite),
        figure(replica.blocksPerSecond),
      ]),
      ["load generator", figure(result.generator.cpuUsPerWrite)],
    ]),
  ];
  if (replicas.some(({ cpuUsPerWrite }) => cpuUsPerWrite === null)) {
    lines.push(
      "",
      "A dash means that the replica restarted, or its /metrics cannot be read from here.",
    );
  }
  if (replicas.some(({ viewChanges }) => viewChanges)) {
    lines.push("", "A leader changed during the run, so these are not steady-state figures.");
  }
  return lines.join("\n");
}

const ERASE_LINE = "\r\x1b[K";

/** On standard error: one line that is redrawn on a terminal, and a line a second elsewhere. */
export function showProgress({ phase, fraction, writesPerSecond }: Progress): void {
  const text = `${phase} ${Math.round(100 * fraction)}%: ${figure(writesPerSecond)} writes/s`;
  process.stderr.write(process.stderr.isTTY ? `${ERASE_LINE}${text}` : `${text}\n`);
}

export function clearProgress(): void {
  if (process.stderr.isTTY) process.stderr.write(ERASE_LINE);
}
