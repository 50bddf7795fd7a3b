// Ten simulated minutes without a fault, on each kind of link, at light load and far past capacity.
import { encodeCommand } from "../../dist/apps/kv/codec.js";
import { PROTOCOL_NAMES, replicasMin, usesSigner } from "../../dist/formats/protocols.js";
import { oneWayMs, REGIONS } from "../../dist/tools/lab/model/regions.js";
import { simulate } from "../../dist/tools/sim/simulation.js";

const DURATION_MS = 600_000;
const CALL_TIMEOUT_MS = 30_000;
const PROCESSOR = { messageMs: 0.02, jobMs: 0.2, commandMs: 20 };
const CAPACITY = 1000 / PROCESSOR.commandMs;
const LOADS = { light: 2, "ten times capacity": 10 * CAPACITY };
/** Every third region: America's two coasts, Europe and Asia. */
const regionOf = (id) => REGIONS[(3 * id) % REGIONS.length];

const LINKS = {
  "0.1 ms": () => 0.05,
  "150 ms": () => 75,
  "300 ms": () => 150,
  regions: (from, to) => oneWayMs(regionOf(from), regionOf(to)),
};

export const CASES = PROTOCOL_NAMES.flatMap((protocol) =>
  Object.keys(LINKS).flatMap((links) =>
    Object.keys(LOADS).map((load) => ({ protocol, links, load })),
  ),
);

/** Each replica has one client beside it. */
export function steady({ protocol, links, load, durationMs = DURATION_MS }) {
  const replicas = links === "regions" && usesSigner(protocol) ? 5 : replicasMin(protocol);
  const sim = simulate({
    protocol,
    replicas,
    processor: PROCESSOR,
    log: { segmentBytes: 4e6, cacheBytes: 4e6 },
    paths: (from, to) => ({ latencyMs: LINKS[links](from % replicas, to % replicas) }),
  });
  let commands = 0;
  sim.listen((id, event) => id === 0 && event.kind === "block" && (commands += event.commands));
  const gapMs = (1000 * replicas) / LOADS[load];
  const value = { key: Buffer.from("key"), value: Buffer.from("value") };
  const command = encodeCommand({ $case: "put", value });
  for (const home of sim.ids) {
    const client = Object.assign(sim.client({ home }), { timeoutMs: CALL_TIMEOUT_MS });
    const turn = () => {
      client.submit(command);
      sim.scheduler.after(gapMs * sim.random.between(0.5, 1.5), turn);
    };
    turn();
  }
  sim.run(durationMs);
  // Commands count when their block ends, and far past capacity a block can run for minutes.
  const counted = commands;
  sim.until("the block in hand ends", () => commands > counted, durationMs);
  const views = sim.ids.flatMap((id) => sim.report(id).instances.map(({ view }) => view));
  const possible = (Math.min(LOADS[load], CAPACITY) * sim.nowMs) / 1000;
  return {
    replicas,
    view: Math.max(...views),
    wishes: sim.counts.of("wish"),
    share: commands / possible,
  };
}
