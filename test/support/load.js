// Increments that run through a fault, and the check that each ran exactly once.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { KvClient } from "../../dist/index.js";
import { until } from "./net.js";

/** Longer than any outage that a test stages, so that no call may fail. */
export const PATIENT = { timeoutMs: 120_000 };

/**
 * One client for each replica, each keeping a few increments of one shared counter in flight. They
 * pause ten times as long while nobody waits for progress, to leave the cores to replicas that start.
 */
export async function startLoad(cluster, { inFlight = 4, pauseMs = 20 } = {}) {
  const key = `counter-${randomUUID()}`;
  const clients = await Promise.all(
    cluster.replicas.map(({ id }) => cluster.connect({ ...PATIENT, replica: id })),
  );
  const stores = clients.map((client) => new KvClient(client));
  const answers = stores.map(() => []);
  let running = true;
  let watched = false;
  let failure;

  async function work(kv, values) {
    while (running) {
      values.push(Number((await kv.incr(key)).value));
      await sleep(watched ? pauseMs : 10 * pauseMs);
    }
  }
  const workers = stores.flatMap((kv, i) =>
    Array.from({ length: inFlight }, () => work(kv, answers[i]).catch((e) => (failure ??= e))),
  );

  return {
    /** Waits until every client has had calls answered that began after this moment. */
    async progress(calls = 2 * inFlight) {
      const goals = answers.map(({ length }) => length + inFlight + calls);
      watched = true;
      await until(
        "every client makes progress",
        () => failure ?? answers.every(({ length }, i) => length >= goals[i]),
      );
      watched = false;
      assert.ifError(failure);
    },

    /** A lost increment would show as a repeated answer, and one that ran twice as a gap. */
    async finish() {
      running = false;
      await Promise.all(workers);
      assert.ifError(failure);
      const values = answers.flat().sort((a, b) => a - b);
      assert.equal(
        values.findIndex((value, i) => value !== i + 1),
        -1,
      );
      assert.equal(
        Number(new TextDecoder().decode((await stores[0].get(key)).value)),
        values.length,
      );
      await Promise.all(clients.map((client) => client.close()));
      await cluster.converged();
    },
  };
}
