import type { Signer } from "../../trusted/contract.js";
import type { CounterRecord } from "../../trusted/counters.js";
import { ThreshSign, type ThreshSignOptions } from "../../trusted/thresh-sign.js";
import { SimProcess } from "./process.js";
import type { Random } from "./random.js";
import type { Scheduler } from "./scheduler.js";

const RECORDS_BEFORE_COMPACTION = 200;

/** The shipped ThreshSign on a simulated counter store. Hosts and adversaries get only `port`. */
export class SimSigner {
  readonly port: Signer = {
    share: (claim, withShare, done) => this.#component.share(claim, withShare, done),
    continue: (claim, done) => this.#component.continue(claim, done),
    observe: (claim, output, done) => this.#component.observe(claim, output, done),
  };
  #durable: readonly CounterRecord[] | undefined = [];
  #unsynced: readonly CounterRecord[] = [];
  #process: SimProcess | undefined;
  #component: ThreshSign;
  readonly #options: Omit<ThreshSignOptions, "store" | "defer">;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly random: Random,
    private readonly syncMs: () => number,
    options: Omit<ThreshSignOptions, "store" | "defer">,
  ) {
    this.#options = options;
    this.#component = this.#boot();
  }

  /** Loses power, which keeps any prefix of a save in progress, and comes back. */
  reboot(): void {
    const kept = this.#unsynced.slice(0, this.random.int(0, this.#unsynced.length));
    this.putBack(this.#durable?.concat(kept));
  }

  /** What an operator's copy of its directory would hold. */
  copy(): readonly CounterRecord[] | undefined {
    return this.#durable;
  }

  /** Starts it on a copy, or on nothing. An older copy breaks the assumption that safety rests on. */
  putBack(copy: readonly CounterRecord[] | undefined): void {
    this.#durable = copy;
    this.#unsynced = [];
    this.#component = this.#boot();
  }

  #boot(): ThreshSign {
    this.#process?.kill();
    const process = (this.#process = new SimProcess(this.scheduler, 1, (error) => {
      throw error;
    }));
    return new ThreshSign({
      defer: (run) => process.after(0, run),
      store: {
        load: () => this.#durable,
        save: (records, compacted, done) => {
          // Each heartbeat shows it an echo, which changes nothing.
          if (records.length === 0) return process.after(0, done);
          const compacts = this.random.chance(records.length / RECORDS_BEFORE_COMPACTION);
          const saved = compacts ? compacted() : this.#durable?.concat(records);
          this.#unsynced = records;
          process.after(this.syncMs(), () => {
            this.#durable = saved;
            this.#unsynced = [];
            done();
          });
        },
      },
      ...this.#options,
    });
  }
}
