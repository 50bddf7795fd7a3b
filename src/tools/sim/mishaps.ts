/** Faults that befall correct replicas too, in any number, and that pass. */
import type { Random } from "./random.js";
import { rotIndex, rotSegment } from "./rot.js";
import type { Simulation } from "./simulation.js";

export interface Storm {
  readonly sim: Simulation;
  readonly random: Random;
  /** Runs `act` after a while, or when the storm ends if that is sooner. */
  later(act: () => void): void;
  /** Runs `act` after the delay, unless the storm is over by then. */
  during(delayMs: number, act: () => void): void;
  /** Starts a replica, unless it is down for good. */
  revive(id: number): void;
}

export interface Mishap {
  /** The name under which it is counted. */
  readonly name: string;
  strike(storm: Storm): void;
}

const RETRY_MS = 200;

function someOf(random: Random, ids: readonly number[]): number[] {
  return random.shuffled(ids).slice(0, random.chance(0.6) ? 1 : random.int(1, ids.length - 1));
}

function stop({ sim, random, later, revive }: Storm, ids: readonly number[]): void {
  if (random.chance(0.25)) sim.kill(...ids);
  else sim.powerOff(ids, random.pick([0, 0.5, 0.9]));
  for (const id of ids) later(() => revive(id));
}

function sever({ sim, later }: Storm, from: readonly number[], to: readonly number[]): void {
  sim.cut(from, to);
  later(() => {
    sim.note(`join ${from.join()} > ${to.join()}`);
    for (const a of from) for (const b of to) sim.links.join(a, b);
  });
}

/** Clients have addresses too. */
function halves({ sim, random }: Storm): [number[], number[]] {
  const few = someOf(random, sim.ids);
  const rest = sim.ids.filter((id) => !few.includes(id));
  for (const { address } of sim.clients)
    if (random.chance(0.5)) random.pick([few, rest]).push(address);
  return random.chance(0.5) ? [few, rest] : [rest, few];
}

/** Does `act` as soon as it finds something to damage, and counts it then. */
function whenPossible(storm: Storm, name: string, act: () => boolean): void {
  if (!act()) return storm.during(RETRY_MS, () => whenPossible(storm, name, act));
  storm.sim.note(name);
  storm.sim.counts.add(name);
}

export function damageIndex(storm: Storm): void {
  const { sim, random } = storm;
  const host = sim.host(random.pick(sim.ids));
  whenPossible(storm, "index-damage", () => rotIndex(host, random));
}

export function damageSegment(storm: Storm, id: number): void {
  whenPossible(storm, "segment-damage", () => rotSegment(storm.sim.host(id), storm.random));
}

export const MISHAPS: readonly Mishap[] = [
  { name: "crash", strike: (storm) => stop(storm, someOf(storm.random, storm.sim.ids)) },
  { name: "crash-of-all", strike: (storm) => stop(storm, storm.sim.ids) },
  {
    // A crash at a random time seldom finds a write in flight.
    name: "crash-in-sync",
    strike(storm) {
      const { sim, random, during } = storm;
      const id = random.pick(sim.ids);
      const { disk } = sim.host(id);
      let syncsLeft = random.int(1, 12);
      disk.fault = (call) => {
        if (call === "sync" && --syncsLeft === 0) during(0.05, () => stop(storm, [id]));
        return undefined;
      };
    },
  },
  {
    // Nor does it often find a vote or a view change just sent.
    name: "crash-after-send",
    strike(storm) {
      const { sim, random, during } = storm;
      let messagesLeft = random.int(1, 30);
      const release = sim.tap(({ from, instance }) => {
        if (instance === undefined || --messagesLeft > 0) return;
        release();
        during(0, () => stop(storm, [from]));
      });
    },
  },
  {
    name: "partition",
    strike(storm) {
      const [few, rest] = halves(storm);
      sever(storm, few, rest);
      sever(storm, rest, few);
    },
  },
  { name: "one-way-partition", strike: (storm) => sever(storm, ...halves(storm)) },
  {
    // Losing one kind of message leaves replicas in the middle of a protocol step.
    name: "selective-loss",
    strike({ sim, random, later }) {
      const victims = random.chance(0.4) ? sim.ids : someOf(random, sim.ids);
      const lost = new Map<string, boolean>();
      const release = sim.drop(({ to, kind }) => {
        if (!lost.has(kind)) lost.set(kind, random.chance(0.25));
        return victims.includes(to) && lost.get(kind) === true;
      });
      later(release);
    },
  },
  {
    name: "pause",
    strike({ sim, random, later }) {
      const ids = someOf(random, sim.ids);
      sim.pause(...ids);
      later(() => sim.resume(...ids));
    },
  },
];
