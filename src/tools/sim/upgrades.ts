/** Operators who upgrade the application under load, carelessly at first, and then as they are told. */
import { kvApp } from "../../apps/kv/app.js";
import type { Application } from "../../core/application.js";
import { UpgradeError } from "../../core/events.js";
import { Violation } from "./checkers/violation.js";
import type { Random } from "./random.js";
import type { Simulation } from "./simulation.js";

/** The store, with a row that differs by version: a block that another version runs comes out otherwise. */
export function storeOfVersion(version: number): Application {
  return {
    name: kvApp.name,
    version,
    execute(command, context) {
      context.store.put("version", Uint8Array.of(version));
      return kvApp.execute(command, context);
    },
  };
}

export interface UpgradeSetting {
  /** The replicas that are not down for good, liars included. */
  readonly members: readonly number[];
  /** One of the f, which is down during the upgrade, and comes back afterwards. */
  readonly absent: number | undefined;
  /** How long anything may take that must happen. */
  readonly withinMs: number;
  endLoad(): void;
}

/** All have started within this, well inside the time that replicas wait for each other. */
const SPREAD_MS_MAX = 1500;
/** The operators give an upgrade this long, and what slow links add. */
const ATTEMPT_MS = 20_000;
const POLL_MS = 100;

export class Operators {
  private readonly random: Random;
  private readonly correct: readonly number[];
  private version: number;
  /** The correct replicas that have learnt where the new version begins. */
  private readonly upgraded = new Set<number>();

  constructor(
    private readonly sim: Simulation,
    private readonly setting: UpgradeSetting,
  ) {
    this.random = sim.random.fork();
    this.correct = this.present.filter((id) => !sim.host(id).tactics);
    this.version = sim.host(0).config.app.version;
    sim.listen((replica, { kind }) => kind === "upgraded" && this.upgraded.add(replica));
  }

  private get present(): number[] {
    return this.setting.members.filter((id) => id !== this.setting.absent);
  }

  upgrade(): void {
    const { sim, random } = this;
    const { absent } = this.setting;
    const served = (): boolean => this.correct.some((id) => this.heightOf(id) > 0);
    sim.until("a first block runs", served, this.setting.withinMs);
    if (absent !== undefined) sim.powerOff([absent], random.pick([0, 0.9]));
    sim.run(random.between(0, 1000));

    if (!this.attempt(random.pick([0, 0.3, 1]))) {
      sim.counts.add("upgrade-abandoned");
      this.setting.endLoad();
      this.restartAll(this.version, 0);
      this.settle();
      // A liar can keep blocks coming, and claim to have run the last.
      if (!this.attempt(0)) this.giveUp();
    }
    if (absent !== undefined) this.bringBack(absent);
  }

  /** False if no correct replica has taken up the new version. All are stopped then. */
  private attempt(crashChance: number): boolean {
    const { sim, random, correct, upgraded } = this;
    const version = this.version + 1;
    sim.counts.add("upgrade");
    upgraded.clear();
    this.restartAll(version, crashChance);
    for (let left = crashChance > 0 ? random.int(0, 3) : 0; left > 0; left--) {
      sim.run(random.pick([5, 50, 500]) * random.fraction());
      const id = random.pick(this.present);
      sim.counts.add("crash-in-upgrade");
      sim.powerOff([id], random.pick([0, 0.5, 1]));
      sim.start(id);
    }
    const done = (): boolean => correct.every((id) => this.runs(id));
    const refused = (): boolean =>
      correct.some((id) => sim.host(id).failure instanceof UpgradeError);
    for (const endMs = sim.nowMs + ATTEMPT_MS; sim.nowMs < endMs && !done() && !refused();) {
      sim.run(POLL_MS);
    }
    if (!done() && upgraded.size === 0) {
      sim.kill(...this.present.filter((id) => sim.host(id).process));
      return false;
    }
    this.version = version;
    // A supervisor starts those that gave up before the certificate reached them.
    for (const endMs = sim.nowMs + this.setting.withinMs; !done(); sim.run(POLL_MS)) {
      if (sim.nowMs > endMs) throw new Violation("progress", `the upgrade ends\n${sim.overview()}`);
      sim.start(...correct.filter((id) => !sim.host(id).process));
    }
    return true;
  }

  /** Stops each replica at a moment of its own, and starts it with this version. */
  private restartAll(version: number, crashChance: number): void {
    const { sim, random } = this;
    const app = storeOfVersion(version);
    const spreadMs = random.pick([1, 50, SPREAD_MS_MAX]);
    let left = this.present.length;
    for (const id of this.present) {
      const start = (): void =>
        sim.scheduler.after(random.between(0, spreadMs), () => {
          sim.install(app, id);
          sim.start(id);
          left--;
        });
      sim.scheduler.after(random.between(0, spreadMs), () => {
        if (!random.chance(crashChance)) return sim.stop(id, start);
        sim.powerOff([id], random.pick([0, 0.5, 1]));
        start();
      });
    }
    sim.until("every replica is started again", () => left === 0, this.setting.withinMs);
  }

  /**
   * Until the calls have ended, and the correct replicas show one height. Liars can make blocks faster
   * than a slow disk stores them, so with them it is enough that all have run the calls.
   */
  private settle(): void {
    const { sim, correct } = this;
    let goal = NaN;
    const level = (): boolean => {
      if (sim.clients.some(({ waiting }) => waiting > 0)) return false;
      const heights = correct.map((id) => this.heightOf(id));
      if (Number.isNaN(goal) || correct.length === this.present.length) goal = Math.max(...heights);
      return Math.min(...heights) >= goal;
    };
    sim.until("the earlier version serves again", level, this.setting.withinMs);
  }

  private giveUp(): void {
    if (this.correct.length === this.present.length) {
      throw new Violation("progress", `a clean upgrade was refused\n${this.sim.overview()}`);
    }
    this.restartAll(this.version, 0);
  }

  private bringBack(id: number): void {
    const { sim } = this;
    sim.counts.add("absent-from-upgrade");
    sim.install(storeOfVersion(this.version), id);
    if (this.random.chance(0.3)) sim.wipe(id);
    sim.start(id);
    const refused = (): boolean => sim.host(id).failure instanceof UpgradeError;
    sim.until(
      "the absent replica is back",
      () => refused() || this.runs(id),
      this.setting.withinMs,
    );
    if (!refused()) return;
    sim.wipe(id);
    sim.start(id);
  }

  private runs(id: number): boolean {
    const { core } = this.sim.host(id);
    return core !== undefined && core.upgradeWait() === undefined && core.report().voting;
  }

  private heightOf(id: number): number {
    return this.sim.host(id).core?.report().height ?? NaN;
  }
}
