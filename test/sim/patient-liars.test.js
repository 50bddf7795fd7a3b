// Liars that meet every timeout. `npm run bench:hostile` runs the same for longer, and under load.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { signWishes } from "../../dist/core/pacemaker/wishes.js";
import { DEFAULT_RULES } from "../../dist/formats/cluster/configuration.js";
import { abdicating } from "../../dist/tools/sim/adversaries/patient/abdicating.js";
import { asking } from "../../dist/tools/sim/adversaries/patient/asking.js";
import {
  every,
  holdingReplies,
  ledBy,
  patiently,
  primaryOf,
} from "../../dist/tools/sim/adversaries/patient/conduct.js";
import { delaying, justInTime } from "../../dist/tools/sim/adversaries/patient/delaying.js";
import { dripping } from "../../dist/tools/sim/adversaries/patient/dripping.js";
import { favouring } from "../../dist/tools/sim/adversaries/patient/favouring.js";
import { searchDelays } from "../../dist/tools/sim/adversaries/patient/search.js";
import { OpenLoop } from "../../dist/tools/sim/open-loop.js";
import { contentOf, events, instanceOf } from "./scenarios/story.js";
import { fillLinks, serviceOf, steadyCluster } from "./support/service.js";

/** A call takes about 5 ms on these links, and a liar may add 50. */
const MEDIAN_MS_MAX = 55;

function assertServed({ unanswered, medianMs, maxMs }, longestMsMax = 5000) {
  assert.equal(unanswered, 0);
  assert.ok(medianMs <= MEDIAN_MS_MAX, `the median is ${medianMs} ms`);
  assert.ok(maxMs <= longestMsMax, `a call took ${maxMs} ms`);
}

function wishAloud(puppet, instance, view) {
  const value = signWishes(puppet, new Map([[instance, view]]));
  for (const to of puppet.victims) puppet.send(to, { body: { $case: "wishes", value } });
}

const steps = (sim, step) => events(sim, (event) => event.step === step);

describe("a primary that is much slower than another would be is replaced", () => {
  for (const protocol of ["destiny", "dqpbft", "linear-hybster", "sbft"]) {
    test(protocol, () => {
      const sim = steadyCluster(protocol, { byzantine: { 0: [delaying({ orderMs: 150 })] } });
      assertServed(serviceOf(sim, [1, 2], { settleMs: 12_000 }));
      assert.equal(sim.report(1).primary, 1);
    });
  }

  test("also when the next in line is its accomplice", () => {
    const byzantine = { 0: [justInTime], 1: [justInTime] };
    const sim = steadyCluster("destiny", { replicas: 5, byzantine });
    assertServed(serviceOf(sim, [2, 3], { settleMs: 10_000 }));
    assert.equal(sim.report(2).primary, 2);
  });

  test("also if it waits until the others' links are full, which excuses a correct one", () => {
    const waiting = {
      name: "waiting",
      create(puppet) {
        const { outgoing } = delaying({ orderMs: 700 }).create(puppet);
        return {
          outgoing: (to, message) => (puppet.nowMs() < 6000 ? message : outgoing(to, message)),
        };
      },
    };
    const sim = steadyCluster("destiny", { byzantine: { 0: [waiting] } });
    sim.links.paths = (from, to) =>
      Math.max(from, to) < 3 ? { latencyMs: 1, bytesPerMs: 250 } : { latencyMs: 1 };
    fillLinks(sim, [1, 2], 25);
    sim.run(6000);
    assert.equal(sim.report(1).primary, 0);
    sim.run(5000);
    assert.equal(sim.report(1).primary, 1);
  });

  test("and a single primary that only keeps requests waiting, which no backup sees", () => {
    const hoarding = {
      name: "hoarding",
      create: (puppet) => ({
        incoming(from, message) {
          if (message.body.$case !== "forwardedRequest") return message;
          puppet.after(300, () => puppet.feed(from, message));
        },
      }),
    };
    const sim = steadyCluster("pbft", { byzantine: { 0: [hoarding, delaying({ replyMs: 300 })] } });
    assertServed(serviceOf(sim, [1], { settleMs: 12_000 }));
    assert.equal(sim.report(1).primary, 1);
  });
});

test("Asks make a correct owner propose no no-op", () => {
  const sim = steadyCluster("destiny", { byzantine: { 0: [asking] } });
  const noOps = steps(sim, "no-op-proposed");
  assertServed(serviceOf(sim, [1, 2], { settleMs: 1000 }));
  assert.deepEqual(noOps, []);
});

test("Asks get at most a pipeline of no-ops from an owner that has returned", () => {
  const sim = steadyCluster("destiny", { byzantine: { 0: [asking] } });
  for (const id of [1, 2]) sim.probe(id).wish(2, 3);
  sim.until("the owner leads a later view", () => instanceOf(sim, 1, 2).view === 3);
  const noOps = steps(sim, "no-op-proposed");
  sim.run(2000);
  assert.ok(noOps.length <= DEFAULT_RULES.pipelineDepth, `${noOps.length} no-ops`);
});

describe("an owner whose slots commit late", () => {
  for (const [protocol, replicas] of [
    ["destiny", 4],
    ["dqpbft", 4],
  ]) {
    test(`loses its credit, and then delays nobody else: ${protocol}`, () => {
      const sim = steadyCluster(protocol, {
        replicas,
        byzantine: { 3: [delaying({ slotMs: 300 })] },
      });
      assertServed(serviceOf(sim, [0, 1], { settleMs: 2000 }));
      assert.equal(instanceOf(sim, 0, 3).probation, true);
      assert.deepEqual(sim.viewChanges, []);
    });
  }

  test("has one timeout for all that it has on credit, and not one for each", () => {
    const hoarder = {
      name: "hoarder",
      create: (puppet) => {
        const burst = (probe) => {
          const own = probe.handles[puppet.id];
          while (own.instance.canPropose()) own.propose(Uint8Array.of(own.instance.tip));
        };
        puppet.after(100, () => (puppet.acted(), puppet.act(burst)));
        return {};
      },
    };
    const sim = steadyCluster("dqpbft", { byzantine: { 3: [dripping, hoarder] } });
    assertServed(serviceOf(sim, [0, 1]), 2000);
  });

  test("cannot restart that timeout with each certificate that it lets out", () => {
    const sim = steadyCluster("destiny", { replicas: 5, byzantine: { 4: [] } });
    const held = [];
    sim.drop((sent) => sent.from === 4 && sent.kind === "certificate" && held.push(sent) > 0);
    // Nobody learns of the commits in another way.
    sim.drop(({ from, kind }) => from === 4 && /^(status|wishes|entries)$/.test(kind));
    for (let slot = 1; slot <= DEFAULT_RULES.pipelineDepth; slot++) {
      sim.probe(4).propose(4, Uint8Array.of(slot));
      sim.run(5);
      sim.scheduler.after(800 * slot, () => {
        for (const sent of held) if (contentOf(sent).position === slot) sim.post.forward(sent);
      });
    }
    assertServed(serviceOf(sim, [0, 1], { settleMs: 2000 }), 2000);
  });

  test("loses its clients, who stay away for longer each time", () => {
    const sim = steadyCluster("destiny", { byzantine: { 2: [delaying({ replyMs: 400 })] } });
    assertServed(serviceOf(sim, [2], { settleMs: 0, measureMs: 30_000 }));
  });

  test("cannot keep them by a few quick answers now and then", () => {
    const fitful = {
      name: "fitful",
      create: (puppet) =>
        holdingReplies((send) => {
          puppet.acted();
          puppet.after(puppet.nowMs() % 2500 < 2000 ? 200 : 0, send);
        }),
    };
    const sim = steadyCluster("destiny", { byzantine: { 2: [fitful, delaying({})] } });
    assertServed(serviceOf(sim, [2], { perSecond: 30, settleMs: 6000, measureMs: 3000 }));
  });

  test("gains no time by abdicating again and again", () => {
    const sim = steadyCluster("dqpbft", { byzantine: { 3: [abdicating] } });
    assertServed(serviceOf(sim, [0], { measureMs: 40_000 }), 2000);
    assert.ok(instanceOf(sim, 0, 3).view >= 2 * sim.replicas, "it came back twice");
  });
});

test("probation is served by requests and by time, and not by no-ops", () => {
  const sim = steadyCluster("destiny", { byzantine: { 2: [] } });
  const own = () => instanceOf(sim, 0, 2);
  sim.probe(2).wish(2, 1);
  sim.until("the owner is back", () => own().view === 3 && own().settled);
  for (let i = 0; i < 100; i++) {
    sim.run(100);
    sim.probe(2).propose(2, new Uint8Array(0));
  }
  sim.run(100);
  assert.deepEqual([own().committed, own().probation], [100, true]);
  const client = sim.client({ home: 2 });
  sim.until("probation ends", () => {
    if (client.waiting === 0) client.incr("n");
    return !own().probation;
  });

  sim.probe(2).wish(2, 4);
  sim.until("the owner is back again", () => own().view === 6 && own().settled);
  const [backMs, busy] = [sim.nowMs, sim.client({ home: 2 })];
  for (let i = 0; i < 50; i++) sim.finish(busy.incr("n"));
  sim.until("the second probation ends", () => !own().probation);
  assert.ok(sim.nowMs - backMs > 7000, "it lasts twice as long, whatever the work");
});

describe("a replica that a leader serves late gets the instance from a peer", () => {
  for (const protocol of ["destiny", "dqpbft", "dqsbft"]) {
    test(protocol, () => {
      const sim = steadyCluster(protocol, { byzantine: { 0: [favouring] } });
      const asked = steps(sim, "relay-asked");
      assertServed(serviceOf(sim, [sim.replicas - 1], { settleMs: 6000 }));
      assert.ok(asked.some(({ instance }) => instance === sim.ordering));
    });
  }
});

test("an owner that shows a replica only certificates, and signs no results, costs little", () => {
  const roundTripMs = 120;
  const sim = steadyCluster("destiny", { roundTripMs, byzantine: { 2: [] } });
  sim.drop(({ from, to, kind, instance, message }) => {
    if (from !== 2) return false;
    if (/^(exec|wishes)/.test(kind) || message.body.$case === "snapshot") return true;
    return to === 1 && instance === 2 && kind !== "certificate";
  });
  const propose = () => {
    const { instance } = sim.probe(2).handles[2];
    if (instance.canPropose()) sim.probe(2).propose(2, Buffer.from(`junk ${instance.tip}`));
    sim.scheduler.after(20, propose);
  };
  propose();
  const { unanswered, medianMs } = serviceOf(sim, [0], { settleMs: 3000, measureMs: 3000 });
  assert.equal(unanswered, 0);
  assert.ok(medianMs < 3 * roundTripMs, `the median is ${medianMs} ms`);
});

describe("a slow primary buys no allowance", () => {
  const slow = delaying({ orderMs: 150 });

  test("with a large put now and then", () => {
    const paths = () => ({ latencyMs: 0.5, bytesPerMs: 12_500 });
    const sim = steadyCluster("destiny", { paths, byzantine: { 0: [slow] } });
    const [accomplice, value] = [sim.client({ key: "mallory" }), "x".repeat(1e6)];
    for (const atMs of [0, 4000, 8000])
      sim.scheduler.after(atMs, () => accomplice.put("big", value));
    serviceOf(sim, [1, 2], { settleMs: 4000 });
    assert.equal(sim.report(1).primary, 1);
  });

  test("with an accomplice that keeps the links more than half full", () => {
    const paths = (from, to) => ({
      latencyMs: 0.5,
      bytesPerMs: Math.max(from, to) < 3 ? 250 : undefined,
    });
    const sim = steadyCluster("destiny", { paths, byzantine: { 0: [delaying({ orderMs: 400 })] } });
    new OpenLoop(sim, { homes: [1], perSecond: 12, valueBytes: 14_000, key: "mallory" });
    serviceOf(sim, [2], { settleMs: 2000, measureMs: 4000 });
    assert.equal(sim.report(1).primary, 1);
  });

  /** An accomplice's command keeps every replica busy for `costMs`, once in `gapMs`. */
  function dearCluster(orderMs, costMs, gapMs) {
    const sim = steadyCluster("destiny", { byzantine: { 0: [delaying({ orderMs })] } });
    const accomplice = sim.client({ key: "mallory", home: 1 });
    sim.listen((id, { kind, fresh, request }) => {
      const dear =
        kind === "request" &&
        fresh &&
        request.commands.some((c) => Buffer.from(c).includes("dear"));
      if (dear) sim.host(id).process.spend(costMs);
    });
    const turn = () => (accomplice.put("dear", ""), sim.scheduler.after(gapMs, turn));
    turn();
    return sim;
  }

  test("with a dear command now and then", () => {
    const sim = dearCluster(250, 120, 3000);
    serviceOf(sim, [1, 2], { settleMs: 4000 });
    assert.equal(sim.report(1).primary, 1);
  });

  test("beyond about twice their length, with dear commands for half of the time", (t) => {
    for (const orderMs of [500, 800]) {
      const { unanswered, medianMs } = serviceOf(dearCluster(orderMs, 500, 1000), [1, 2]);
      t.diagnostic(`a delay of ${orderMs} ms gives a median of ${Math.round(medianMs)} ms`);
      assert.ok(unanswered === 0 && medianMs < 1200, `the median is ${medianMs} ms`);
    }
  });
});

test("a member's admin cannot keep handing the office back to its slow replicas", () => {
  const byzantine = { 0: [justInTime], 1: [justInTime] };
  const sim = steadyCluster("destiny", { replicas: 5, byzantine });
  const admin = sim.client({ key: "alice" });
  // With the liars' wishes one correct replica makes a quorum, so each is asked in turn.
  let turn = 0;
  const ask = () => {
    const view = sim.replicas * Math.floor(instanceOf(sim, 2, 5).view / sim.replicas + 1);
    admin.send(2 + (turn++ % 3), { body: { $case: "movePrimary", value: { replica: 0 } } });
    if (sim.report(2).primary > 1) for (const liar of [0, 1]) wishAloud(sim.puppet(liar), 5, view);
    sim.scheduler.after(500, ask);
  };
  ask();
  const service = serviceOf(sim, [2], { settleMs: 10_000, measureMs: 20_000 });
  assertServed(service, 6000);
  assert.equal(instanceOf(sim, 2, 5).view, 7, "it was moved once");
});

describe("where processors are half busy", () => {
  const processor = { messageMs: 0.02, jobMs: 0.2, commandMs: 4 };
  const busyCluster = (delays) =>
    steadyCluster("destiny", { processor, byzantine: { 0: [delaying(delays)] } });

  test("a primary's small delay is not multiplied", () => {
    const sim = busyCluster({ orderMs: 10 });
    assertServed(serviceOf(sim, [0, 1, 2], { perSecond: 125, settleMs: 3000, measureMs: 2000 }));
  });

  test("nor does it earn the primary a pause in every second", () => {
    const sim = busyCluster({ orderMs: 10, pauseMs: 125 });
    assertServed(serviceOf(sim, [0, 1, 2], { perSecond: 125, settleMs: 22_000, measureMs: 2000 }));
    assert.equal(sim.report(1).primary, 1);
  });
});

test("one slow echo does not stand for a link", () => {
  const sim = steadyCluster("destiny");
  sim.kill(0);
  let latencyMs = 100;
  sim.links.paths = () => ({ latencyMs });
  sim.finish(sim.client({ home: 1 }).incr("n"));
  assert.ok(sim.probe(1).tripMs > 200);
  latencyMs = 0.5;
  sim.run(5000);
  assert.ok(sim.probe(1).tripMs < 5, `a trip counts for ${sim.probe(1).tripMs} ms`);
});

describe("a liar that knows when heartbeats are due", () => {
  /** Holds what the liar says as a leader from one replica, until a correct peer's Status goes to that. */
  function hidingCluster(protocol, liar, victimOf, more) {
    let held = [];
    const hiding = {
      name: "hiding",
      create: (puppet) =>
        patiently(puppet, more(puppet), {
          outgoing(to, message) {
            if (!ledBy(puppet, message) || to !== victimOf(puppet)) return message;
            held.push({ to, send: () => puppet.send(to, message) });
          },
        }),
    };
    const sim = steadyCluster(protocol, { byzantine: { [liar]: [hiding] } });
    sim.tap(({ from, to, kind }) => {
      if (kind !== "status" || from === liar) return;
      for (const one of held) if (one.to === to) sim.scheduler.after(0, one.send);
      held = held.filter((one) => one.to !== to);
    });
    return sim;
  }

  test("cannot have a correct primary replaced by hiding its slots from it", () => {
    const sim = hidingCluster("destiny", 2, primaryOf, (puppet) => {
      const value = signWishes(puppet, new Map([[3, 1]]));
      every(puppet, 50, () => {
        puppet.act(
          ({ handles }) =>
            handles[2].instance.canPropose() && handles[2].propose(new Uint8Array(0)),
        );
        for (const to of puppet.victims) puppet.send(to, { body: { $case: "wishes", value } });
      });
      return {};
    });
    assertServed(serviceOf(sim, [0, 1], { settleMs: 2000 }));
    assert.deepEqual(sim.viewChanges, []);
  });

  test("cannot keep a follower, and so every receipt, late", () => {
    const sim = hidingCluster(
      "destiny",
      0,
      () => 2,
      (puppet) => holdingReplies((send) => puppet.after(150, send)),
    );
    assertServed(serviceOf(sim, [1], { settleMs: 4000 }));
  });
});

test("a liar that claims to be near has no far primary replaced", () => {
  const near = {
    name: "near",
    create: (puppet) => {
      const value = signWishes(puppet, new Map([[3, 1]]));
      every(puppet, 500, () => puppet.send(1, { body: { $case: "wishes", value } }));
      return {
        outgoing(_, { body }) {
          if (body.$case !== "status") return { body };
          const timing = { ...body.value.timing, heldUs: 1e9 };
          return { body: { $case: "status", value: { ...body.value, timing } } };
        },
      };
    },
  };
  const sim = steadyCluster("destiny", { roundTripMs: 300, byzantine: { 2: [near] } });
  assert.equal(serviceOf(sim, [1]).unanswered, 0);
  assert.deepEqual(sim.viewChanges, []);
});

test("a liar's price cannot make a client wait longer for a silent coordinator", () => {
  const dear = {
    name: "dear",
    create: () => ({
      toClient: ({ body }) => ({
        body:
          body.$case === "report" ? { ...body, value: { ...body.value, latencyUs: 3600e6 } } : body,
      }),
    }),
  };
  const sim = steadyCluster("destiny", { roundTripMs: 60, byzantine: { 2: [dear] } });
  serviceOf(sim, [1], { settleMs: 2000, measureMs: 1000 });
  const [client] = sim.clients;
  sim.cut([client.address], [1]);
  sim.finish(client.incr("n"), 3000);
});

test("the search finds the longest delays that still hurt", () => {
  const harm = ({ orderMs, replyMs }) =>
    (orderMs <= 150 ? orderMs : 0) + (replyMs <= 50 ? replyMs : 0);
  const { orderMs, replyMs } = searchDelays(["orderMs", "replyMs"], 100, harm);
  assert.deepEqual([orderMs, replyMs], [150, 50]);
});
