// The four properties that the paper asks of an instance before DQBFT may wrap it. Each instance
// runs alone here, under the single-primary ordering, with f = 1 and f = 2.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { INSTANCE_TYPES } from "../../dist/core/consensus/types.js";
import { PROTOCOL_NAMES, PROTOCOLS, usesSigner } from "../../dist/formats/protocols.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { hex } from "../../dist/tools/sim/checkers/violation.js";
import { CALM } from "../../dist/tools/sim/network.js";
import { simulate } from "../support/simulate.js";
import {
  assertCounted,
  contentOf,
  events,
  instanceOf,
  isProposal,
  TIMEOUT_MS,
} from "./scenarios/story.js";

/** Message delays from a proposal to a commit at every correct replica, by the longest path. */
const PHASES = { "linear-hybster": 3, hybster: 2, pbft: 3, sbft: 5 };

const byzantineOf = (ids, ...behaviours) => Object.fromEntries(ids.map((id) => [id, behaviours]));

/** The values that correct replicas gave to each key. */
function valuesBy(list, keyOf, valueOf) {
  const values = new Map();
  for (const item of list) {
    values.set(keyOf(item), (values.get(keyOf(item)) ?? new Set()).add(valueOf(item)));
  }
  return values;
}

function warmClient(sim, home = 0) {
  const client = sim.client({ home });
  sim.finish(client.get("n"));
  sim.run(100);
  return client;
}

function wish(sim, ids, view) {
  for (const id of ids) sim.probe(id).wish(0, view);
}

function checkP1({ protocol, replicas, faults }) {
  // Every faulty replica, the leader among them, runs twice. Each copy sees half of the correct
  // ones, and the two leaders propose different payloads.
  const twoFaced = {
    name: "two-faced",
    hosts: 2,
    create({ twin, victims }) {
      const sees = (peer) => peer < faults || victims.indexOf(peer) % 2 === twin;
      return {
        // A new replica proposes nothing until it has heard a quorum's heartbeats.
        incoming: (from, message) =>
          sees(from) || message.body.$case === "status" ? message : undefined,
        outgoing: (to, message) => (sees(to) ? message : undefined),
      };
    },
  };
  const faulty = Array.from({ length: faults }, (_, id) => id);
  const sim = simulate({ protocol, replicas, byzantine: byzantineOf(faulty, twoFaced) });
  const commits = events(sim, ({ kind }) => kind === "committed");
  const proposals = sim.record(isProposal);
  sim.run(100);
  for (const [twin, host] of sim.hostsOf(0).entries()) {
    host.probe.propose(0, Uint8Array.of(twin));
  }
  const calls = Array.from({ length: 3 }, () => sim.client().incr("n"));
  assertCounted(sim, calls);

  const slotOf = (sent) => `${contentOf(sent).header.view}/${contentOf(sent).header.position}`;
  const signed = valuesBy(proposals, slotOf, (sent) => hex(contentOf(sent).header.digest));
  // ThreshSign signs only one of the two.
  assert.equal(signed.get("0/1").size, usesSigner(protocol) ? 1 : 2);
  const slots = valuesBy(
    commits,
    ({ position }) => position,
    ({ digest }) => hex(digest),
  );
  assert.ok(slots.size > 0);
  for (const [position, digests] of slots) assert.equal(digests.size, 1, `slot ${position}`);
}

function checkP2({ protocol, replicas }) {
  const sim = simulate({ protocol, replicas });
  const client = warmClient(sim);
  const runs = events(sim, ({ kind, fresh, results }) => kind === "request" && fresh && results[0]);
  // The leader alone learns of the commit, and the last replica never sees the proposal.
  const last = replicas - 1;
  const hide = sim.drop((envelope) => {
    const { to, kind, instance } = envelope;
    if (to === 0 || instance === undefined) return false;
    return to === last || !(isProposal(envelope) || kind === "prepare");
  });
  const calls = [client.incr("n")];
  sim.until("the leader executes", () => runs.some(({ replica }) => replica === 0));
  const { height } = runs[0];
  const others = sim.ids.slice(1);
  sim.isolate(0);
  let retried = false;
  client.tap = (_, { body }) => (retried ||= body.$case === "submit");
  hide();

  // Two views pass, and another command is on offer for the slot before the first is retried.
  assert.ok(sim.report(last).height < height);
  for (const view of [1, 2]) {
    wish(sim, others, view);
    sim.until(`view ${view}`, () => others.every((id) => instanceOf(sim, id).view === view));
  }
  calls.push(sim.client({ home: 2 }).incr("n"));
  assert.equal(sim.finish(calls[1]), "2");
  assert.ok(!retried, "a retry, and not the view change, may have kept the command's place");
  sim.heal();
  assertCounted(sim, calls);

  const ofFirst = runs.filter(({ request }) => hex(request.nonce) === hex(runs[0].request.nonce));
  const places = ofFirst.map((run) => [run.replica, run.height]).sort(([a], [b]) => a - b);
  assert.deepEqual(
    places,
    sim.ids.map((id) => [id, height]),
  );
}

function checkP3({ protocol, replicas, faults }) {
  const sim = simulate({ protocol, replicas, syncMsMax: 0.1, offloadMsMax: 0 });
  sim.pause(...sim.ids.slice(-faults));
  sim.run(2 * TIMEOUT_MS);
  const client = warmClient(sim);
  const seen = events(sim, ({ kind }) => ["proposed", "committed", "view"].includes(kind));
  const calls = [];
  for (let round = 0; round < 5; round++) {
    seen.length = 0;
    calls.push(client.incr("n"));
    sim.run(TIMEOUT_MS / 4);
    const [proposal, ...commits] = seen;
    assert.deepEqual(
      seen.map(({ kind, position }) => [kind, position]),
      ["proposed", ...Array(replicas - faults).fill("committed")].map((kind) => [
        kind,
        proposal.position,
      ]),
    );
    const delays = Math.floor((commits.at(-1).atMs - proposal.atMs) / CALM.latencyMs);
    assert.ok(delays <= PHASES[PROTOCOLS[protocol].instance], `${delays} message delays`);
  }
  sim.resume(...sim.ids);
  assertCounted(sim, calls);
}

function checkP4({ protocol, replicas, faults }) {
  const sim = simulate({ protocol, replicas });
  const client = warmClient(sim);
  const views = () => new Set(sim.live().map((id) => instanceOf(sim, id).view));
  const settled = () => sim.live().every((id) => instanceOf(sim, id).settled);

  wish(sim, sim.ids.slice(-faults), 1);
  sim.run(2 * TIMEOUT_MS);
  assert.deepEqual(views(), new Set([0]), "f wishes changed the view");

  wish(sim, [replicas - faults - 1], 1);
  sim.until("view 1 starts", () => !views().has(0) && settled(), TIMEOUT_MS / 2);
  assert.deepEqual(views(), new Set([1]));
  assert.equal(sim.finish(client.incr("n")), "1");

  // The next f leaders hang, and yet a view starts.
  const hung = Array.from({ length: faults }, (_, i) => 2 + i);
  const awake = sim.ids.filter((id) => !hung.includes(id));
  sim.pause(...hung);
  wish(sim, awake, 2);
  const started = ({ view, settled }) => view >= 2 + faults && settled;
  sim.until("a later view starts", () => awake.every((id) => started(instanceOf(sim, id))));
  assert.equal(sim.finish(client.incr("n")), "2");
  sim.resume(...hung);
  checkOutcome(sim);
}

const PROPERTIES = {
  "P1: no two correct replicas put different commands at one sequence number": checkP1,
  "P2: a command keeps its sequence number in later views": checkP2,
  "P3: a stable, synchronous view commits each proposal without the f faulty": checkP3,
  "P4: the view changes once f + 1 replicas ask for it, and not before": checkP4,
};

for (const instance of Object.keys(INSTANCE_TYPES)) {
  const protocol = PROTOCOL_NAMES.find(
    (name) => PROTOCOLS[name].instance === instance && PROTOCOLS[name].ordering !== "dqbft",
  );
  describe(instance, () => {
    for (const [property, check] of Object.entries(PROPERTIES)) {
      for (const faults of [1, 2]) {
        const replicas = (usesSigner(protocol) ? 2 : 3) * faults + 1;
        test(`${property} (N = ${replicas})`, () => check({ protocol, replicas, faults }));
      }
    }
  });
}
