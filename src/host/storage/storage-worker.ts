/** The other end of `StorageThread`. */
import { parentPort } from "node:worker_threads";
import { ClassicLevel } from "classic-level";
import { sha256 } from "../../crypto/sha256.js";
import { defined } from "../../formats/assert.js";
import { EventGate } from "./event-gate.js";
import { replaceFile } from "./index-file.js";
import { NodeFileSystem } from "./node-file-system.js";
import { readChunkFile } from "./snapshot-files.js";
import { PackedRows } from "./state/packed-rows.js";
import type { StorageAnswer, StorageCall, StorageJob } from "./storage-thread.js";
import { checkTable } from "./table-check.js";

/** Opening a database that the process has open only shares it. */
async function write(path: string, rows: Uint8Array): Promise<undefined> {
  const db = new ClassicLevel<Uint8Array, Uint8Array>(path, {
    keyEncoding: "buffer",
    valueEncoding: "buffer",
    multithreading: true,
    createIfMissing: false,
  });
  await db.open();
  try {
    const batch = db.batch();
    PackedRows.of(rows).forEach((key, value) => (value ? batch.put(key, value) : batch.del(key)));
    await batch.write({ sync: true });
  } finally {
    await db.close();
  }
}

/** A gate stops at its first failure, so each file has its own. */
function replace(path: string, data: Uint8Array): Promise<undefined> {
  let files: NodeFileSystem;
  return new Promise<undefined>((resolve, reject) => {
    files = new NodeFileSystem(new EventGate(reject), true);
    replaceFile(files, path, data, () => resolve(undefined));
  }).finally(() => files.closeAll());
}

const fs = new NodeFileSystem(new EventGate(() => undefined));

async function run(job: StorageJob): Promise<Uint8Array | undefined> {
  switch (job.kind) {
    case "hash":
      return sha256(job.data);
    case "write":
      return write(job.path, job.rows);
    case "replace-file":
      return replace(job.path, job.data);
    case "check-chunk":
      return void defined(readChunkFile(fs, job.directory, sha256, job.hash), "the chunk's hash");
    case "check-table":
      return void checkTable(fs, job.path);
  }
}

parentPort?.on("message", ({ id, job }: StorageCall) => {
  const answer = (message: StorageAnswer): void => parentPort?.postMessage(message);
  run(job).then(
    (result) => answer({ id, result }),
    (error: Error) => answer({ id, failure: ((error.cause ?? error) as Error).message }),
  );
});
