// Stories for injected-faults.test.js, which runs this file. Each kind of fault is injected into a
// story in which it fires, and into one in which it cannot. Every one of the latter must fail.
import { describe, test } from "node:test";
import { censor } from "../../../dist/tools/sim/adversaries/censor.js";
import { inject } from "../../support/faults.js";
import { simulate } from "../../support/simulate.js";

const NOBODY = 99;
const OPTIONS = { protocol: "destiny", replicas: 3 };
const mute = (fires) => ({
  name: "mute",
  create: () => ({ outgoing: (_, message) => (fires ? undefined : message) }),
});

/** Each is given a running cluster. It keeps to one line, which the failure must name. */
const FAULTS = {
  drop: ({ sim, fires }) => sim.drop(({ kind }) => kind === (fires ? "status" : "renamed")),
  cut: ({ sim, fires }) => sim.cut([0], [fires ? 1 : NOBODY]),
  partition: ({ sim, fires }) => sim.partition([0], [fires ? 1 : NOBODY]),
  isolate: ({ sim, fires }) => (sim.isolate(2), fires || sim.heal()),
  slow: ({ sim, fires }) => sim.slow(0, fires ? 1 : NOBODY, 20),
  intercept: ({ client, fires }) => (client.intercept = () => fires),
  interceptReply: ({ client, fires }) => (client.interceptReply = () => fires),
  kill: ({ sim, fires }) => (fires || sim.powerOff([2]), sim.kill(2)),
  pause: ({ sim, fires }) => (fires || sim.powerOff([2]), sim.pause(2)),
  replaceCores: ({ sim, fires }) => (fires || sim.powerOff([2]), sim.replaceCores(2)),
  stopOrdering: ({ sim, fires }) => (sim.probe(0).stopOrdering(), fires || sim.powerOff([0])),
  stopWishing: ({ sim, fires }) => (sim.probe(1).stopWishing(), fires && sim.probe(1).wish(0, 1)),
  propose: ({ sim, fires }) => sim.probe(1).propose(fires ? 1 : 2, new Uint8Array(0)),
  mock: ({ t, sim, fires }) => t.mock.method(sim.host(1).stores.state, fires ? "apply" : "stage"),
  tactics: ({ fires }) => simulate({ ...OPTIONS, byzantine: { 2: [mute(fires)] } }).run(100),
  behaviour: ({ fires }) => serve(simulate({ ...OPTIONS, byzantine: { 0: [censor] } }), fires),
  own: ({ fires }) => [inject("a fault of the test's own")].map((fired) => fires && fired()),
};

function serve(sim, busy) {
  sim.run(100);
  if (busy) for (const home of sim.ids) sim.client({ home }).incr("n");
  sim.run(100);
}

for (const fires of [true, false]) {
  describe(fires ? "firing" : "silent", () => {
    for (const [name, injectInto] of Object.entries(FAULTS)) {
      test(`${fires ? "firing" : "silent"} ${name}`, (t) => {
        const sim = simulate(OPTIONS);
        sim.run(60);
        const client = sim.client();
        injectInto({ t, sim, client, fires });
        client.incr("n");
        sim.run(100);
      });
    }
  });
}
