// What the scenario stories share. Each runs once per protocol, on its smallest cluster by default.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { DEFAULT_TUNING } from "../../../dist/core/config.js";
import { encode } from "../../../dist/formats/codec.js";
import { AccessCommand, Target } from "../../../dist/formats/generated/client.js";
import { PROTOCOL_NAMES, PROTOCOLS, replicasMin } from "../../../dist/formats/protocols.js";
import { checkOutcome } from "../../../dist/tools/sim/checkers/outcome.js";
import { innermost } from "../../../dist/tools/sim/network.js";
import { simulate } from "../../support/simulate.js";

export const TIMEOUT_MS = DEFAULT_TUNING.timeoutMs;

export function story(title, tell) {
  describe(title, () => {
    for (const protocol of PROTOCOL_NAMES) test(protocol, (t) => tell(protocol, t));
  });
}

/** Waits until all vote, since a client leaves a replica that does not yet. */
export function cluster(protocol, options) {
  const sim = simulate({ protocol, replicas: replicasMin(protocol), ...options });
  sim.until("all vote", () => sim.ids.every((id) => sim.report(id).voting));
  return sim;
}

export const isDqbft = (sim) => PROTOCOLS[sim.protocol].ordering === "dqbft";
export const instanceOf = (sim, id, instance = sim.ordering) => sim.report(id).instances[instance];
export const contentOf = ({ message }) => innermost(message).value;

/** Hybster's Prepare, or the PRE-PREPARE of PBFT and SBFT. Their own "prepare" has no header. */
export const isProposal = (envelope) =>
  /^(prepare|prePrepare)$/.test(envelope.kind) && "header" in contentOf(envelope);

export const isVote = (envelope) =>
  /^(commitSig|prepare|commit|acceptShares|commitShare)$/.test(envelope.kind) &&
  !isProposal(envelope);

/** A list that grows with the matching events of correct replicas. */
export function events(sim, matches) {
  const seen = [];
  sim.listen((replica, event) => {
    if (matches(event, replica)) seen.push({ ...event, replica, atMs: sim.nowMs });
  });
  return seen;
}

/** Runs until a matching message is sent, and gives it. */
export function untilSent(sim, what, matches) {
  let found;
  const stop = sim.tap((envelope) => (found ??= matches(envelope) ? envelope : undefined));
  sim.until(what, () => found !== undefined);
  stop();
  return found;
}

export function messagesIn(sim, durationMs) {
  let count = 0;
  const stop = sim.tap(() => count++);
  sim.run(durationMs);
  stop();
  return count;
}

/** Has an admin order a snapshot, and waits until the live replicas hold it. */
export function takeSnapshot(sim, admin) {
  const before = Math.max(...sim.live().map((id) => sim.report(id).height));
  const command = encode(AccessCommand, { body: { $case: "snapshot", value: true } });
  sim.finish(admin.submit(command, Target.TARGET_ACCESS));
  sim.until("a snapshot", () => sim.live().every((id) => sim.report(id).snapshotHeight > before));
}

/** Shows that a replica votes, by stopping others until no quorum can do without it. */
export function assertVotes(sim, id, load) {
  const spare = sim.live().filter((other) => other !== id);
  sim.kill(...spare.slice(sim.quorum - 1));
  load.progress(`writes go on with replica ${id} in every quorum`);
}

/** Clients that increment one counter, each again some time after its last answer. */
export class Load {
  calls = [];
  #running = true;

  constructor(sim, { homes = [0, 1], pauseMs = 400 } = {}) {
    this.sim = sim;
    this.clients = homes.map((home) => sim.client({ home }));
    const turn = (client) => {
      if (!this.#running) return;
      const call = client.incr("n");
      this.calls.push(call);
      call.onEnd = () => sim.scheduler.after(pauseMs, () => turn(client));
    };
    this.clients.forEach(turn);
  }

  get answered() {
    return this.calls.filter(({ answer }) => answer).length;
  }

  /** Runs until more calls are answered than are now in flight, so that one is wholly new. */
  progress(what = "writes go on", withinMs = 10 * TIMEOUT_MS) {
    const made = this.calls.length;
    this.sim.until(what, () => this.calls.some((call, i) => i >= made && call.answer), withinMs);
  }

  stop() {
    this.#running = false;
    this.sim.until("every call ends", () => this.calls.every(({ done }) => done));
  }

  /** No call failed, was lost or ran twice, and the live replicas hold one state. */
  check() {
    this.stop();
    assertCounted(this.sim, this.calls);
  }
}

/** The calls, which are all the increments of "n", were given 1, 2, 3 and so on. */
export function assertCounted(sim, calls) {
  checkOutcome(sim);
  assert.deepEqual(
    calls.map(({ value }) => Number(value)).sort((a, b) => a - b),
    calls.map((_, i) => i + 1),
  );
  const read = [...sim.history].findLast(({ kind, key }) => kind === "get" && key === "n");
  assert.equal(read.value, String(calls.length));
}
