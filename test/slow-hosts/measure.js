// Load, and what the replicas count while it runs.
import { setTimeout as sleep } from "node:timers/promises";

/** The steps that tell why a row fell short. */
const TELLING = /wish|withheld|relay|busy|transfer|censorship|probation/;

/** What became of some calls. One that failed counts as endless. */
class Calls {
  latenciesMs = [];
  errors = [];

  async time(call) {
    const sinceMs = performance.now();
    try {
      await call();
      this.latenciesMs.push(performance.now() - sinceMs);
    } catch (error) {
      this.latenciesMs.push(Infinity);
      this.errors.push(error.message);
      // A call that fails at once must not spin.
      await sleep(10);
    }
  }

  get served() {
    return this.latenciesMs.length - this.errors.length;
  }

  get medianMs() {
    return this.latenciesMs.toSorted((a, b) => a - b)[this.latenciesMs.length >> 1];
  }

  get longestMs() {
    return this.latenciesMs.reduce((a, b) => Math.max(a, b), 0);
  }
}

/** Calls at a fixed rate until `signal`, so that a slow spell weighs as much as it lasts. */
export async function atRate(perSecond, signal, call) {
  const calls = new Calls();
  const made = [];
  for (let dueMs = performance.now(); !signal.aborted;) {
    for (; dueMs <= performance.now(); dueMs += 1000 / perSecond) made.push(calls.time(call));
    await sleep(Math.max(1, dueMs - performance.now()));
  }
  await Promise.all(made);
  return calls;
}

/** Keeps `count` calls in flight until `signal`, and waits for the last. `call` is given its lane. */
export async function inFlight(count, signal, call) {
  const calls = new Calls();
  const lanes = Array.from({ length: count }, async (_, lane) => {
    while (!signal.aborted) await calls.time(() => call(lane));
  });
  await Promise.all(lanes);
  return calls;
}

export const seconds = (count) => AbortSignal.timeout(1000 * count);

/**
 * Gives a function that tells what has happened since: the most views that one replica entered, and
 * `notes` on each replica's steps and on the first one's views.
 */
export async function watch({ replicas }) {
  const read = () => Promise.all(replicas.map((replica) => replica.metrics()));
  const [sinceMs, logged, before] = [Date.now(), replicas[0].logs.length, await read()];
  return async () => {
    const after = await read();
    const growth = (i, name) => (after[i].get(name) ?? 0) - (before[i].get(name) ?? 0);
    const steps = replicas.flatMap(({ id }, i) => {
      const grown = [...after[i].keys()]
        .filter((name) => name.startsWith("destiny_steps_total") && TELLING.test(name))
        .filter((name) => growth(i, name) > 0)
        .map((name) => `${name.split('"')[1]} ${growth(i, name)}`);
      return grown.length > 0 ? `replica ${id}: ${grown.join(", ")}` : [];
    });
    const views = replicas[0].logs
      .slice(logged)
      .filter(({ msg }) => msg === "view changed")
      .map(({ time, instance, view, leader }) => {
        const at = ((new Date(time) - sinceMs) / 1000).toFixed(1);
        return `at ${at} s: instance ${instance} is in view ${view}, under ${leader}`;
      });
    const changes = replicas.map((_, i) => growth(i, "destiny_view_changes_total"));
    return { viewChanges: Math.max(...changes), notes: [...steps, ...views] };
  };
}
