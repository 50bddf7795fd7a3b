/** The lab's files: a calibration, and the directory with results.json and report.html. */
import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type * as z from "zod/mini";
import { createJsonFile, fileError, readJsonFile } from "../../files/json.js";
import { replaceFile } from "../../files/output-file.js";
import { ConfigError, quote } from "../../formats/cluster/fields.js";
import {
  type Calibration,
  CALIBRATION_FORMAT,
  calibrationSchema,
  calibrationV1Schema,
  fromVersion1,
} from "./model/costs.js";
import { DEFAULT_CALIBRATION } from "./model/default-calibration.js";
import { renderReport } from "./report/page.js";
import { type Results, RESULTS_FORMAT, resultsSchema } from "./results.js";

const resultsPath = (dir: string): string => join(dir, "results.json");
export const reportPath = (dir: string): string => join(dir, "report.html");

function read<T>(
  path: string,
  expected: { format: string; version: number },
  schema: z.ZodMiniType<T>,
  advice: string,
): T {
  const { format, version, ...fields } = Object(readJsonFile(path)) as Record<string, unknown>;
  if (format !== expected.format) {
    throw new ConfigError(`${path} is not a ${expected.format} file. ${advice}`);
  }
  if (version !== expected.version) {
    const found = typeof version === "number" ? `version ${version}` : "no version";
    throw new ConfigError(
      `${path} has ${found}, and this program reads version ${expected.version}. ${advice}`,
    );
  }
  const { data, error } = schema.safeParse(fields);
  if (!error) return data;
  const [issue] = error.issues;
  const unknown = issue?.code === "unrecognized_keys" ? issue.keys.slice(0, 1) : [];
  const field = quote([...(issue?.path ?? []), ...unknown].join("."));
  const fault = unknown.length > 0 ? "unknown" : "missing or invalid";
  throw new ConfigError(`${path}: the field ${field} is ${fault}. ${advice}`);
}

export function readCalibration(path: string): Calibration {
  const advice = "Make one with: destiny lab calibrate FILE";
  if ((Object(readJsonFile(path)) as { version?: unknown }).version === 1) {
    const old = read(path, { ...CALIBRATION_FORMAT, version: 1 }, calibrationV1Schema, advice);
    return fromVersion1(old, DEFAULT_CALIBRATION);
  }
  return read(path, CALIBRATION_FORMAT, calibrationSchema, advice);
}

export function writeCalibration(path: string, calibration: Calibration): void {
  createJsonFile(path, { ...CALIBRATION_FORMAT, ...calibration });
}

const START_AFRESH = "Give another --out directory, or remove the file to start again.";

export function readResults(path: string): Results {
  const { format, version } = Object(readJsonFile(path)) as Record<string, unknown>;
  if (format === RESULTS_FORMAT.format && version === 1) {
    throw new ConfigError(
      `${path} comes from an earlier model, and cannot be resumed. It and its report are left as ` +
        "they are. Give another --out directory.",
    );
  }
  return read(path, RESULTS_FORMAT, resultsSchema, START_AFRESH);
}

/** Resumes what is in `dir`. Figures from different code or costs must not share a report. */
export function openResults(
  dir: string | undefined,
  release: string,
  calibration: Calibration | undefined,
): Results {
  const path = dir === undefined ? undefined : resultsPath(dir);
  if (!path || !existsSync(path)) {
    return { release, calibration: calibration ?? DEFAULT_CALIBRATION, runs: [] };
  }
  const results = readResults(path);
  if (results.release !== release) {
    throw new ConfigError(`${path} comes from another release than ${release}. ${START_AFRESH}`);
  }
  if (calibration && !isDeepStrictEqual(calibration, results.calibration)) {
    throw new ConfigError(`${path} was made with another calibration. ${START_AFRESH}`);
  }
  return results;
}

export function saveResults(dir: string, results: Results): void {
  try {
    mkdirSync(dir, { recursive: true });
  } catch (error) {
    throw fileError("create the directory", dir, error);
  }
  const { runs, ...head } = results;
  const lines = runs.map((run) => JSON.stringify(run)).join(",\n");
  const opening = JSON.stringify({ ...RESULTS_FORMAT, ...head }).slice(0, -1);
  replaceFile(resultsPath(dir), `${opening},"runs":[\n${lines}\n]}\n`);
}

export function saveReport(dir: string, results: Results): void {
  replaceFile(reportPath(dir), renderReport(results));
}
