/** One client key, or one coordinator, cannot take what the others need. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { VERSION_1 } from "../../dist/core/rules/constants.js";
import { decode, encode } from "../../dist/formats/codec.js";
import {
  AccessCommand,
  Outcome,
  Request,
  Role,
  Target,
} from "../../dist/formats/generated/client.js";
import { Batch, Order } from "../../dist/formats/generated/entry.js";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { storedRows } from "../../dist/tools/sim/checkers/stored-state.js";
import { grantKeys, mallory } from "../support/mallory.js";
import { simulate } from "../support/simulate.js";

/** Each command's result has as many KiB as the command has bytes. */
const app = { name: "pad", version: 1, execute: (command) => Buffer.alloc(KIB * command.length) };

function cluster(options) {
  const sim = simulate({ protocol: "destiny", replicas: 3, app, ...options });
  sim.run(500);
  return sim;
}

test("moving or probing a session does not rewrite the results that it holds", (t) => {
  const sim = cluster();
  const rogue = mallory(sim);
  rogue.submit(0, rogue.request(1, { commands: [Buffer.alloc(200)] }));
  sim.run(200);
  const { mock } = t.mock.method(sim.host(1).stores.state, "apply");
  rogue.submit(0, rogue.request(1, { first: 1 }));
  sim.run(200);
  rogue.move(0, 1, { number: 1, coordinator: 2 });
  sim.run(200);
  assert.equal(mock.callCount(), 2);
  for (const value of mock.calls.flatMap((call) => [...call.arguments[0].values()])) {
    assert.ok(value.length < KIB, `a row of ${value.length} bytes was written`);
  }
});

test("stored results go when they are acknowledged, and when their session is evicted", () => {
  const sim = cluster({ rules: { sessionsPerKey: 1 } });
  const rogue = mallory(sim);
  const heldAfter = (session, fields) => {
    rogue.submit(0, rogue.request(session, fields));
    sim.run(200);
    sim.host(1).tell(() => sim.host(1).stores.state.flush(() => {}));
    sim.run(200);
    const bytes = [...storedRows(sim.host(1)).values()].reduce(
      (sum, { length }) => sum + length,
      0,
    );
    return Math.floor(bytes / (10 * KIB));
  };
  const commands = [Buffer.alloc(10)];
  assert.equal(heldAfter(1, { commands }), 1);
  assert.equal(heldAfter(1, { commands, first: 1 }), 2);
  assert.equal(heldAfter(1, { first: 2, acknowledged: 1 }), 1);
  assert.equal(heldAfter(2, {}), 0);
});

test("revoking a key frees all that its sessions hold, and nothing of another key's", () => {
  const sim = cluster({ rules: { sessionsPerKey: 3 } });
  const [rogue, admin] = [mallory(sim), sim.client()];
  const stored = () => {
    sim.run(200);
    sim.host(1).tell(() => sim.host(1).stores.state.flush(() => {}));
    sim.run(200);
    return [...storedRows(sim.host(1)).keys()];
  };
  const isRogues = (row) => Buffer.from(row, "latin1").includes(rogue.key);
  for (const session of [1, 2, 3, 4]) {
    rogue.submit(0, rogue.request(session, { commands: [Buffer.alloc(10)] }));
  }
  const others = stored().filter((row) => !isRogues(row));
  assert.equal(stored().filter(isRogues).length, 2 + 3 * 3, "a seat, a session and results each");

  const value = { key: rogue.key, name: "", role: Role.ROLE_REVOKED };
  const revocation = encode(AccessCommand, { body: { $case: "grant", value } });
  for (let times = 0; times < 2; times++) {
    const call = admin.submit(revocation, Target.TARGET_ACCESS);
    sim.finish(call);
    assert.equal(call.answer.failed, false);
    assert.equal(stored().filter(isRogues).length, 1, "only the key's own row stays");
  }
  const left = stored();
  assert.ok(others.every((row) => left.includes(row)));
});

test("a version 1 block that is full of repeats has room for other coordinators", () => {
  const sim = cluster({ version: 1, byzantine: { 0: [] } });
  const rogue = mallory(sim);
  const large = rogue.request(1, { commands: [Buffer.alloc(KIB)] });
  rogue.submit(0, large);
  sim.run(200);

  const primary = sim.probe(0);
  primary.stopOrdering();
  const outcomes = [];
  sim.listen((id, event) => id === 1 && event.kind === "request" && outcomes.push(event.outcome));
  rogue.submit(1, rogue.request(2, { coordinator: 1, commands: [Buffer.alloc(1)] }));
  const requests = Array(VERSION_1.blockBytesShared / MIB + 1).fill(large);
  primary.propose(0, encode(Batch, { requests }));
  sim.run(100);
  const order = { instances: [0, 1], positions: [2, 1], assigns: [] };
  primary.propose(sim.ordering, encode(Order, order));
  sim.until("the block runs", () => outcomes.length > requests.length);
  assert.deepEqual(outcomes.slice(-2), [Outcome.OUTCOME_RETRY, Outcome.OUTCOME_RAN]);
});

test("a key that keeps every queue full does not shut out other keys", () => {
  const queueBytes = 64 * KIB;
  const sim = cluster({ tuning: { queueBytes } });
  const connections = [mallory(sim), mallory(sim), mallory(sim)];
  for (const id of sim.ids) {
    connections[0].submit(id, connections[0].request(id, { coordinator: id }));
  }
  sim.run(200);
  // A replica holds requests for another's session, in case that session is about to move.
  for (const id of sim.ids) {
    for (const [first, rogue] of connections.entries()) {
      const commands = [Buffer.alloc(queueBytes / 2)];
      rogue.submit(id, rogue.request((id + 1) % 3, { first, commands }));
    }
  }
  sim.run(200);
  for (const id of sim.ids) assert.ok(sim.host(id).core.queues().requestBytes >= queueBytes);
  sim.finish(sim.client().submit(Buffer.alloc(1)), 1000);
});

test("a request that is held does not hold on to a padded frame", () => {
  const sim = cluster();
  const frame = new Uint8Array(MIB);
  const { body, signature } = mallory(sim).request(1, {});
  frame.set(body);
  const value = { body: frame.subarray(0, body.length), signature };
  sim.host(1).receive(0, { body: { $case: "forwardedRequest", value } });
  sim.until("it is held", () => sim.probe(1).pendingRequests().length > 0);
  const [{ arrival }] = sim.probe(1).pendingRequests();
  assert.notEqual(arrival.parsed.signed.body.buffer, frame.buffer);
});

test("a client that moves without end does not get a correct primary replaced", () => {
  const sim = cluster();
  const rogue = mallory(sim);
  for (let number = 1; number <= 150; number++) {
    for (const to of [1, 2]) rogue.move(to, 1, { number, coordinator: number % 3 });
    sim.run(10);
  }
  assert.ok(sim.report(1).height > 10);
  assert.equal(sim.report(1).instances[3].view, 0);
});

test("a key that fills what followers may forward does not shield a primary that censors", () => {
  let [rogue, servedAtMs] = [undefined, 0];
  const create = ({ nowMs }) => ({
    fromClient: (message) => (message.body.$case === "submit" ? undefined : message),
    incoming(_, message) {
      if (message.body.$case !== "forwardedRequest") return message;
      const { key } = decode(Request, message.body.value.body);
      if (Buffer.compare(key, rogue.key) !== 0 || nowMs() < servedAtMs + 400) return undefined;
      servedAtMs = nowMs();
      return message;
    },
  });
  const queueBytes = 64 * KIB;
  const byzantine = { 0: [{ name: "partial", create }] };
  const sim = cluster({ protocol: "linear-hybster", tuning: { queueBytes }, byzantine });
  rogue = mallory(sim);
  const filler = rogue.request(1, { first: 1, commands: [Buffer.alloc(queueBytes / 8)] });
  const fill = () => {
    for (const to of [1, 2]) rogue.submit(to, filler);
    if (sim.report(1).primary === 0) sim.scheduler.after(5, fill);
  };
  fill();
  sim.run(200);
  assert.equal(sim.report(1).primary, 0);
  sim.finish(sim.client().submit(Buffer.alloc(1)), 8000);
});

test("a primary cannot stop the timer of an Assign by passing on the next one", () => {
  const incoming = (_, message) => (message.body.$case === "forwardedAssign" ? undefined : message);
  const sim = cluster({ byzantine: { 0: [{ name: "deaf", create: () => ({ incoming }) }] } });
  const mover = mallory(sim);
  for (let number = 1; number <= 5; number++) {
    const fields = { number, coordinator: number % 3 };
    const body = { $case: "forwardedAssign", value: mover.assign(1, fields) };
    for (const to of [1, 2]) sim.puppet(0).send(to, { body });
    sim.run(20);
    for (const to of [1, 2]) mover.move(to, 1, fields);
    sim.run(600);
  }
  assert.notEqual(sim.report(1).primary, 0);
});

test("requests of a session that has moved away do not get its old coordinator replaced", () => {
  const queueBytes = 64 * KIB;
  const sim = cluster({ tuning: { queueBytes } });
  const rogue = mallory(sim);
  rogue.submit(0, rogue.request(1, {}));
  rogue.submit(2, rogue.request(2, { coordinator: 2 }));
  sim.run(200);
  // As if each had been forwarded just before the session left replica 2.
  for (const from of [0, 1]) {
    const value = rogue.request(1, { first: from, commands: [Buffer.alloc(queueBytes / 4)] });
    sim.post.send(from, 2, { body: { $case: "forwardedRequest", value } });
  }
  sim.run(100);

  const request = rogue.request(2, { coordinator: 2, commands: [Buffer.alloc(1)] });
  for (const to of [0, 1]) rogue.submit(to, request, true);
  const { height } = sim.report(0);
  sim.run(1500);
  assert.deepEqual([sim.report(0).instances[2].view, sim.report(0).height > height], [0, true]);
});

test("any number of keys that keep the queue full do not shut out a modest one", () => {
  const queueBytes = 64 * KIB;
  const sim = cluster({ tuning: { queueBytes } });
  const rogues = grantKeys(sim, 40).map((key) => mallory(sim, key));
  for (const rogue of rogues) rogue.submit(1, rogue.request(1, { coordinator: 1 }));
  sim.run(200);
  // Replica 0 holds these in case their sessions move to it, so they never drain.
  const commands = [Buffer.alloc(queueBytes / 8)];
  for (const rogue of rogues) rogue.submit(0, rogue.request(1, { commands }));
  sim.run(200);
  const heldBytes = sim.host(0).core.queues().requestBytes;
  assert.ok(heldBytes >= queueBytes && heldBytes < 2.2 * queueBytes, `${heldBytes} bytes held`);
  sim.finish(sim.client({ key: "bob" }).submit(Buffer.alloc(1)), 200);
});

test("a peer's space that one key has filled still takes another key's request", () => {
  const queueBytes = 64 * KIB;
  const sim = cluster({ protocol: "linear-hybster", tuning: { queueBytes } });
  const [rogue, modest] = [mallory(sim), mallory(sim, "bob")];
  const ran = [];
  sim.listen((id, event) => id === 0 && event.kind === "request" && ran.push(event.request.key));
  const commands = [Buffer.alloc(1)];
  const flood = Array.from({ length: 30 }, (_, session) => rogue.request(session, { commands }));
  for (const value of [...flood, modest.request(1, { commands })]) {
    sim.host(0).receive(1, { body: { $case: "forwardedRequest", value } });
  }
  sim.run(200);
  assert.ok(ran.length < flood.length);
  assert.ok(ran.slice(0, 2).some((key) => Buffer.compare(key, modest.key) === 0));
});

test("a primary cannot stop a request's timer by filling its own space at the followers", () => {
  const create = () => ({
    fromClient: (message) => (message.body.$case === "submit" ? undefined : message),
    incoming: (_, message) => (message.body.$case === "forwardedRequest" ? undefined : message),
  });
  const queueBytes = 64 * KIB;
  const byzantine = { 0: [{ name: "deaf", create }] };
  const sim = cluster({ protocol: "linear-hybster", tuning: { queueBytes }, byzantine });
  const [rogue, victim] = [mallory(sim), mallory(sim, "bob")];
  const pass = (value) => {
    for (const to of [1, 2]) sim.puppet(0).send(to, { body: { $case: "forwardedRequest", value } });
  };
  const request = victim.request(1, { commands: [Buffer.alloc(queueBytes / 4)] });
  pass(request);
  sim.run(50);
  for (const to of [1, 2]) victim.submit(to, request, true);
  sim.run(50);
  pass(rogue.request(1, {}));
  sim.run(50);
  for (const id of [1, 2]) {
    const held = sim.probe(id).pendingRequests();
    assert.ok(held.some(({ connection }) => connection !== undefined));
  }
});

test("a session is served by its new coordinator whichever Assigns the primary chooses", () => {
  // It orders the first move, to itself, and none after that.
  const create = () => ({
    incoming: (_, message) => (message.body.$case === "forwardedAssign" ? undefined : message),
  });
  const sim = cluster({ byzantine: { 0: [{ name: "choosy", create }] } });
  const mover = mallory(sim);
  mover.submit(2, mover.request(1, { coordinator: 2 }));
  sim.run(200);
  let answered = false;
  mover.client.tapReply = (_, { body }) => (answered ||= body.$case === "reply");
  mover.move(1, 1, { number: 2, coordinator: 1 });
  mover.move(0, 1, { number: 1, coordinator: 0 });
  mover.submit(1, mover.request(1, { commands: [Buffer.alloc(1)] }));
  sim.until("the request is answered", () => answered, 700);
  assert.equal(sim.report(1).primary, 0);
});
