// A golden log on disk. NAME.log.br is its input, and NAME.txt what was made of it.
import { readdirSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { brotliDecompressSync } from "node:zlib";
import { fieldsOf, message } from "./bytes.js";

const FIXTURES = fileURLToPath(new URL("../fixtures/golden/", import.meta.url));

/** Those of version 2 have names that say so. */
export const folderOf = (name) => `${FIXTURES}${name.startsWith("v2-") ? "v2" : "v1"}/`;

export const logPath = (name) => `${folderOf(name)}${name}.log.br`;
export const transcriptPath = (name) => `${folderOf(name)}${name}.txt`;

/** Either of its two files names a log, so that the loss of the other is noticed. */
export function logNames() {
  const files = ["v1", "v2"].flatMap((folder) => readdirSync(FIXTURES + folder));
  return [...new Set(files.map((file) => file.split(".")[0]))].sort();
}

/** `records` are encoded journal records. The payload at location n is `payloads[n - 1]`. */
export function encodeLog({ clusterFile, app, records, payloads }) {
  return message({ 1: JSON.stringify(clusterFile), 2: app, 3: records, 4: payloads });
}

export function decodeLog(bytes) {
  const field = fieldsOf(bytes);
  const [clusterFile, app] = [JSON.parse(field(1)[0]), String(field(2)[0])];
  return { clusterFile, app, records: field(3), payloads: field(4) };
}

export const readLog = (name) => decodeLog(brotliDecompressSync(readFileSync(logPath(name))));

export const readTranscript = (name) => readFileSync(transcriptPath(name), "utf8");
