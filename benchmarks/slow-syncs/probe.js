// Syncs the named file in each way that Node has, and prints the times in ms, shortest first.
import { fdatasyncSync, fsyncSync } from "node:fs";
import { open } from "node:fs/promises";

const ROUNDS = 5;

const file = await open(process.argv[2], "w");
const ways = [
  () => fsyncSync(file.fd),
  () => fdatasyncSync(file.fd),
  () => file.sync(),
  () => file.datasync(),
];
const timesMs = [];
for (let round = 0; round < ROUNDS; round++) {
  for (const sync of ways) {
    await file.write("x");
    const startMs = performance.now();
    await sync();
    timesMs.push(performance.now() - startMs);
  }
}
await file.close();
console.log(JSON.stringify(timesMs.sort((a, b) => a - b)));
