/** What must hold at the end of a run, once correct replicas can talk again. */
import { PROGRESS_ROW, readRow } from "../../../core/rules/rows.js";
import { toKey } from "../../../formats/bytes.js";
import { ProgressRow } from "../../../formats/generated/state.js";
import type { Simulation } from "../simulation.js";
import { checkLinearizable } from "./linearizability.js";
import { type StoredState, storedState } from "./stored-state.js";
import { hex, Violation } from "./violation.js";

const POLL_MS = 100;
const TIMEOUT_MS = 60_000;

/**
 * Runs until every call has ended and a new client has read every key. Then requires a
 * linearizable history, and one height, digest and state on the replicas given.
 */
export function checkOutcome(
  sim: Simulation,
  ids?: readonly number[],
  withinMs = TIMEOUT_MS,
): void {
  const idle = (): boolean => sim.clients.every(({ waiting }) => waiting === 0);
  sim.until("every call ends", idle, withinMs);

  const keys = new Set(["nothing", ...Array.from(sim.history, ({ key }) => key)]);
  const reader = sim.client({ home: sim.random.pick(ids ?? sim.live()), key: "bob" });
  const reads = [...keys].map((key) => reader.get(key));
  sim.until("a new client is served", idle, withinMs);
  const refusal = reads.find(({ error }) => error)?.error;
  if (refusal) throw new Violation("progress", `a new client was refused: ${refusal.message}`);

  const problem = checkLinearizable([...sim.history]);
  if (problem) throw new Violation("linearizability", problem);
  // A slow disk has never written the last block while more keep coming.
  sim.loaded = false;
  checkOneState(sim, ids ?? sim.live(), withinMs);
}

/** The digest covers only the writes that a replica ran, so what it stores is compared as well. */
function checkOneState(sim: Simulation, ids: readonly number[], withinMs: number): void {
  const heightOf = (id: number): number => (sim.host(id).core ? sim.report(id).height : NaN);
  const goal = Math.max(...ids.map((id) => heightOf(id) || 0));
  // Byzantine replicas may keep the cluster busy, so each state is taken at its own height.
  const states = new Map<number, { id: number; state: string; damaged: boolean }>();
  const matched = new Set<number>();
  for (const endMs = sim.nowMs + withinMs; matched.size < ids.length; sim.run(POLL_MS)) {
    if (sim.nowMs > endMs) {
      const what = `the correct replicas reach one height: not within ${withinMs} ms`;
      throw new Violation("progress", `${what}\n${sim.overview()}`);
    }
    for (const id of ids) {
      const height = heightOf(id);
      const state = height >= goal ? stateOf(sim, id) : undefined;
      if (state === undefined) continue;
      const own = { id, state, damaged: sim.host(id).indexDamaged };
      const known = states.get(height);
      const first = !known || (known.damaged && known.state !== state) ? own : known;
      states.set(height, first);
      if (first.state !== state) {
        // Its next audit finds the changed bit, or it never matches and that fails the run.
        if (own.damaged) continue;
        const detail = `replicas ${first.id} and ${id} hold different states at height ${height}`;
        throw new Violation("one-state", detail);
      }
      if (first.id !== id || ids.length === 1) matched.add(id).add(first.id);
    }
  }
}

/** Undefined until the last block has been written, and all damage mended. */
function stateOf(sim: Simulation, id: number): string | undefined {
  const host = sim.host(id);
  const state = host.stores?.state;
  if (state?.overlayBytes !== 0) return void host.tell(() => state?.flush(() => undefined));
  let stored: StoredState | undefined;
  try {
    stored = storedState(host);
  } catch (error) {
    if (!(host.indexDamaged && error instanceof Violation)) throw error;
  }
  if (!stored) return undefined;
  // An installed snapshot is stored a moment before the replica reports its height.
  if (heightIn(stored) !== sim.report(id).height) return undefined;
  const rows = Array.from(stored.rows, ([key, value]) => `${key}=${toKey(value)}`);
  return hex(sim.report(id).digest) + stored.layout + rows.sort().join();
}

function heightIn({ rows }: StoredState): number {
  return readRow(rows, ProgressRow, PROGRESS_ROW)?.height ?? 0;
}
