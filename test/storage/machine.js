// One simulated machine for storage tests: a seeded scheduler, a disk that tears, and a process.
import { sha256 } from "../../dist/crypto/sha256.js";
import { MemoryBackend } from "../../dist/host/storage/state/memory-backend.js";
import { openStores } from "../../dist/host/storage/stores.js";
import { Counts } from "../../dist/tools/sim/counts.js";
import { SimDisk } from "../../dist/tools/sim/disk.js";
import { SimProcess } from "../../dist/tools/sim/process.js";
import { Random } from "../../dist/tools/sim/random.js";
import { Scheduler } from "../../dist/tools/sim/scheduler.js";

export class Machine {
  scheduler = new Scheduler();
  counts = new Counts();
  rows = new Map();
  syncs = 0;
  created = false;

  constructor(seed, tuning = {}) {
    this.random = new Random(seed);
    this.tuning = tuning;
    this.disk = new SimDisk(this.random, this.counts, () => {
      this.syncs++;
      return this.random.between(0.1, 2);
    });
  }

  /** Starts a process, which begins to open the stores. */
  boot() {
    this.kill();
    this.process = new SimProcess(this.scheduler, 1, (error) => {
      this.kill();
      throw error;
    });
    const defer = this.process.after.bind(this.process);
    this.fs = this.disk.mount(this.process);
    const options = {
      ...this.tuning,
      fs: this.fs,
      directory: "data",
      backend: new MemoryBackend(defer, this.rows, 1),
      defer,
      hash: sha256,
      createWith: this.created ? undefined : this.random.bytes(8),
    };
    openStores(options, (stores) => {
      this.created = true;
      this.stores = stores;
    });
  }

  open() {
    this.boot();
    while (!this.stores && this.scheduler.step());
    return this.stores;
  }

  kill() {
    this.process?.kill();
    this.stores = undefined;
  }

  powerOff(keepChance) {
    this.kill();
    this.disk.losePower(keepChance);
  }

  steps(count) {
    for (let i = 0; i < count && this.scheduler.step(); i++);
  }

  settle() {
    this.steps(Infinity);
  }

  segments() {
    return [...this.disk.files().keys()].filter((path) => path.endsWith(".log")).sort();
  }
}

/** A journal record that names a payload. */
export function link(position, location = 0) {
  const none = new Uint8Array(0);
  const value = { position, location, previous: none, digest: none, size: 0 };
  return { instance: 0, body: { $case: "entry", value } };
}

export function replayed(journal) {
  const links = [];
  journal.replay(({ body }) => links.push(body.value));
  return links;
}

export function flip(offset) {
  return (bytes) => bytes.map((byte, i) => (i === offset ? byte ^ 0x40 : byte));
}
