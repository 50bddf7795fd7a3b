import { type Logger, pino } from "pino";
import { printable } from "../formats/printable.js";
import { type LogOutput, standardOutput } from "./log-output.js";

export const LOG_LEVELS = ["info", "warn", "error", "silent"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

type Fields = Record<string, string | number | boolean | undefined>;

const QUIET_MS = 10_000;

/** JSON lines on standard output: a fixed message, and fields that hold no secret or raw input. */
export class Log {
  private readonly logger: Logger;
  private readonly topics = new Map<string, { untilMs: number; suppressed: number }>();

  /** `source` is in every line. */
  constructor(source: Fields, level: LogLevel, output: LogOutput = standardOutput()) {
    const describeLoss = (lines: number): string => {
      const time = new Date().toISOString();
      return `${JSON.stringify({ level: "warn", time, ...source, lines, msg: "log lines dropped" })}\n`;
    };
    this.logger = pino(
      {
        level,
        base: source,
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: (label) => ({ level: label }) },
      },
      // JSON leaves alone many characters that can drive a terminal or reorder a line.
      { write: (line) => output.add(`${printable(line.trimEnd())}\n`, describeLoss) },
    );
  }

  write(level: Exclude<LogLevel, "silent">, message: string, fields: Fields = {}): void {
    this.logger[level](fields, message);
  }

  /**
   * For what others can cause at will: one line for each message and topic in ten seconds, which
   * counts those left out before it. Topics must come from a fixed set.
   */
  limited(level: "info" | "warn", message: string, topic: string | number, fields: Fields): void {
    const key = `${message} ${topic}`;
    const nowMs = performance.now();
    const last = this.topics.get(key);
    if (last && nowMs < last.untilMs) return void last.suppressed++;
    this.topics.set(key, { untilMs: nowMs + QUIET_MS, suppressed: 0 });
    this.write(level, message, { ...fields, suppressed: last?.suppressed || undefined });
  }
}
