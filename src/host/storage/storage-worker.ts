/** The other end of `StorageThread`. */
import { parentPort } from "node:worker_threads";
import { ClassicLevel } from "classic-level";
import { sha256 } from "../../crypto/sha256.js";
import { PackedRows } from "./state/packed-rows.js";
import type { StorageAnswer, StorageCall, StorageJob } from "./storage-thread.js";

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

async function run(job: StorageJob): Promise<Uint8Array | undefined> {
  return job.kind === "hash" ? sha256(job.data) : write(job.path, job.rows);
}

parentPort?.on("message", ({ id, job }: StorageCall) => {
  const answer = (message: StorageAnswer): void => parentPort?.postMessage(message);
  run(job).then(
    (result) => answer({ id, result }),
    (error: Error) => answer({ id, failure: ((error.cause ?? error) as Error).message }),
  );
});
