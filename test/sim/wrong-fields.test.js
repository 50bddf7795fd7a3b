/** Messages that decode, with one or two fields wrong, at every step of the protocols. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { Peers } from "../../dist/core/peers/peers.js";
import { startFaultyClient } from "../../dist/tools/sim/adversaries/faulty-client.js";
import { mutate } from "../../dist/tools/sim/adversaries/mutate.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { startLoad } from "../../dist/tools/sim/workload.js";
import { inject } from "../support/faults.js";
import { simulate } from "../support/simulate.js";

const LIAR = 1;
const ROUNDS_MAX = 5;
const SAMPLES_PER_KIND = 10;
const COMMON = "status wishes viewChange newView execSig execProof offer chunk entries payloads";
const KINDS = {
  destiny: `${COMMON} prepare commitSig certificate startSig reminder forwardedAssign ask`,
  hybster: `${COMMON} prepare commitSig certificate startSig reminder forwardedRequest`,
  dqpbft: `${COMMON} prePrepare prepare commit checkpointShare checkpoint stalled catchUp`,
  sbft: `${COMMON} prePrepare acceptShares commitShare proof checkpointShare stalled catchUp`,
};

for (const [protocol, kinds] of Object.entries(KINDS)) {
  test(`${protocol} neither halts, stalls nor grows`, { timeout: 300_000 }, (t) => {
    // A liar is ignored for the rest of a tick, which would spare the code most of what follows.
    const { ignored } = Peers.prototype;
    const fired = inject("hearing liars out");
    Peers.prototype.ignored = function (peer) {
      if (ignored.call(this, peer)) fired();
      return false;
    };
    t.after(() => (Peers.prototype.ignored = ignored));
    const rules = { snapshotLogBytes: 3000, window: 8, checkpointInterval: 2 };
    const sim = simulate({ protocol, replicas: 4, rules, byzantine: { [LIAR]: [] } });
    const random = sim.random.fork();
    const spoil = (message) =>
      mutate(random, random.chance(0.3) ? mutate(random, message) : message);

    // The liar follows each message that it sends or overhears with a wrong copy.
    const samples = new Map();
    let sending = false;
    const lie = (to, message) => {
      sending = true;
      sim.puppet(LIAR).send(to, spoil(message));
      sending = false;
    };
    const stopLying = sim.tap(({ to, kind, message }) => {
      if (sending) return;
      const kept = samples.get(kind) ?? [];
      samples.set(kind, kept);
      kept[kept.length < SAMPLES_PER_KIND ? kept.length : random.below(SAMPLES_PER_KIND)] = message;
      if (to !== LIAR && (kind !== "status" || random.chance(0.1))) {
        sim.scheduler.after(random.pick([0, 0, 8]), () => lie(to, message));
      }
    });
    const load = { pauseMs: 200, burst: 3, waitingMax: 4 };
    const stops = [0, 2].map((home) => startLoad(sim, sim.client({ home }), load));
    stops.push(startFaultyClient(sim));
    // A short absence is made up by fetching, and a long one from a snapshot. The liar leads view 1.
    // Which of the two happens turns on timing, so the absences repeat until every kind was sent.
    const unseen = () => kinds.split(" ").filter((kind) => !samples.has(kind));
    for (let round = 0; round < ROUNDS_MAX && unseen().length > 0; round++) {
      for (const [id, awayMs] of [
        [2, 300],
        [0, 4000],
        [LIAR, 2500],
      ]) {
        sim.run(700);
        sim.isolate(id);
        sim.run(awayMs);
        sim.heal();
      }
    }
    sim.run(1000);
    for (const stop of [...stops, stopLying]) stop();
    checkOutcome(sim);
    assert.deepEqual(unseen(), []);

    // Long enough that one more slab of 8 KiB is not taken for growth.
    const barrage = () => {
      for (let round = 0; round < 250; round++) {
        for (const kept of samples.values()) lie(2, random.pick(kept));
        sim.run(10);
      }
      return sim.probe(2).heldBytes();
    };
    const [first, second] = [barrage(), barrage()];
    assert.ok(second - first < 250 * samples.size * 4, `from ${first} to ${second} bytes`);
    checkOutcome(sim);
  });
}
