// The pacemaker, over instances that do nothing but enter the views that it opens.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import fc from "fast-check";
import { TICKS_PER_TIMEOUT } from "../../dist/core/env.js";
import { Pacemaker } from "../../dist/core/pacemaker/pacemaker.js";
import { Stopwatch } from "../../dist/core/pacemaker/stopwatch.js";
import { signWishes } from "../../dist/core/pacemaker/wishes.js";
import { COUNT_MAX } from "../../dist/formats/limits.js";
import { standIn } from "./support/env.js";

const REPLICAS = 4;
const SELF = 3;
const SIGNERS = Array.from({ length: REPLICAS }, (_, id) => standIn({ id }).env);

/** One replica's signed wishes for `views[i]` in instance i. */
const wishesOf = (sender, ...views) => signWishes(SIGNERS[sender], new Map(views.entries()));

/** Replica 3 of four, with two instances. In each, replica v mod 4 leads view v. */
class Paced {
  host = standIn({ id: SELF });
  lost = new Set();
  stopwatch = new Stopwatch();

  constructor(wishesNeeded = 2) {
    this.handles = [0, 1].map((id) => {
      const instance = { view: 0, settled: true, certified: 0 };
      instance.enterView = (view) => {
        assert.ok(view > instance.view, "views only rise");
        Object.assign(instance, { view, settled: false });
      };
      return {
        id,
        instance,
        leader: (view) => view % REPLICAS,
        get presentLeader() {
          return instance.view % REPLICAS;
        },
        changed() {},
      };
    });
    this.instance = this.handles[0].instance;
    const around = { lost: (replica) => this.lost.has(replica), announce() {} };
    this.pacemaker = new Pacemaker(this.host.env, this.handles, wishesNeeded, around);
  }

  get views() {
    return this.handles.map(({ instance }) => instance.view);
  }

  /** The view of instance 0 in each wish that it has sent. */
  get wished() {
    return this.sent("wishes").map(({ views }) => views[0]);
  }

  get rejected() {
    return this.host.events.flatMap(({ kind, from }) => (kind === "rejected" ? from : []));
  }

  sent(kind) {
    return this.host.sent.flatMap(({ $case, value }) => ($case === kind ? value : []));
  }

  hear(...messages) {
    for (const message of messages) this.pacemaker.onWishes(message.sender, message);
    this.pacemaker.advance();
  }

  /** Has two peers that do not lead take instance 0 to a view. */
  enter(view) {
    this.hear(wishesOf(1, view), wishesOf(2, view));
  }

  /** Lets ticks pass in which the leader of instance 0 owes `awaited`. Gives each alarm and its tick. */
  wait(ticks, awaited, { paused = false, searched } = {}) {
    const alarms = [];
    for (let tick = 1; tick <= ticks; tick++) {
      this.host.env.ticks++;
      const alarm = this.pacemaker.time(this.stopwatch, this.handles[0], awaited, paused, searched);
      if (alarm) alarms.push(`${alarm} at ${tick}`);
      this.pacemaker.tick();
      this.pacemaker.advance();
    }
    return alarms;
  }

  /** How many ticks a new wait takes to end in a wish. */
  timeoutTicks() {
    const [awaited, before] = [{}, this.wished.length];
    for (let ticks = 1; ticks <= AGES; ticks++) {
      this.wait(1, awaited);
      if (this.wished.length > before) return ticks;
    }
    return Infinity;
  }
}

/** Longer than any sensible timeout. */
const AGES = 100 * TICKS_PER_TIMEOUT;

describe("whatever the timeouts, the pacemaker", () => {
  test("is in the highest view that enough replicas have wished for, or wished beyond", () => {
    const wish = fc.tuple(fc.nat(REPLICAS - 1), fc.nat(9), fc.nat(9));
    const property = fc.property(
      fc.constantFrom(2, 3),
      fc.array(wish, { size: "medium" }),
      (needed, wishes) => {
        const paced = new Paced(needed);
        const highest = [0, 1].map(() => Array(REPLICAS).fill(0));
        for (const [sender, ...views] of wishes) {
          paced.pacemaker.onWishes(1, wishesOf(sender, ...views));
          views.forEach((view, i) => (highest[i][sender] = Math.max(highest[i][sender], view)));
          const expected = highest.map((all) => all.toSorted((a, b) => b - a)[needed - 1]);
          assert.deepEqual(paced.views, expected);
        }
        assert.deepEqual(paced.rejected, []);
      },
    );
    fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("neither moves nor joins in for one follower, however often it asks", () => {
    const paced = new Paced();
    for (let view = 1; view < 50; view++) paced.hear(wishesOf(1, view));
    assert.deepEqual([paced.views, paced.wished], [[0, 0], []]);
  });

  test("counts no forged or malformed wish, and blames whoever brought it", () => {
    const lies = {
      "another's name": { ...wishesOf(1, 5), sender: 2 },
      "another view": { ...wishesOf(2, 4), views: [5] },
      "another instance": { ...signWishes(SIGNERS[2], new Map([[1, 5]])), instances: [0] },
      "an unknown sender": { ...wishesOf(2, 5), sender: REPLICAS },
      "an unknown instance": wishesOf(2, 5, 5, 5),
      "a view without an instance": { ...wishesOf(2, 5), views: [5, 5] },
      "a view beyond counting": wishesOf(2, COUNT_MAX),
    };
    for (const [name, lie] of Object.entries(lies)) {
      const paced = new Paced();
      paced.hear(wishesOf(1, 5));
      paced.pacemaker.onWishes(1, lie);
      assert.deepEqual([paced.views, paced.rejected], [[0, 0], [1]], name);
    }
  });

  test("gives up nothing by wishing, counts its own wish, and never takes one back", () => {
    const paced = new Paced();
    for (const view of [3, 1]) {
      paced.pacemaker.wish(paced.handles[0], view);
      paced.pacemaker.advance();
    }
    assert.deepEqual([paced.wished, paced.instance.view], [[3, 3], 0]);
    paced.hear(wishesOf(1, 3));
    assert.equal(paced.instance.view, 3);
  });

  test("wakes the core for its wishes, and signs those of one turn together", () => {
    const paced = new Paced();
    for (const handle of paced.handles) paced.pacemaker.wish(handle, 1);
    assert.ok(paced.host.wakes > 0);
    paced.pacemaker.advance();
    paced.pacemaker.advance();
    assert.deepEqual(paced.sent("wishes"), [wishesOf(SELF, 1, 1)]);
  });

  test("shows a peer that is behind enough to follow, and one that is level nothing", () => {
    const [ahead, behind] = [new Paced(), new Paced()];
    ahead.enter(6);
    ahead.pacemaker.retransmit(0, [6, 0]);
    assert.deepEqual(ahead.sent("viewProof"), []);
    ahead.pacemaker.retransmit(0, [5, 0]);
    behind.hear(...ahead.sent("viewProof")[0].wishes);
    assert.deepEqual(behind.views, [6, 0]);
  });

  test("can show a view that never started after a restart, even from a trimmed journal", () => {
    for (const trimmed of [false, true]) {
      const [before, after, behind] = [new Paced(), new Paced(), new Paced()];
      before.enter(1);
      before.enter(6);
      if (trimmed) {
        before.host.records.length = 0;
        before.pacemaker.save();
      }
      for (const { instance, body } of before.host.records)
        after.pacemaker.restore(instance, body.value);
      after.instance.enterView(6);
      after.pacemaker.retransmit(0, [0, 0]);
      behind.hear(...after.sent("viewProof")[0].wishes);
      assert.deepEqual(behind.views, [6, 0]);
    }
  });

  test("suspects no leader that owes nothing, and goes on suspecting one that never delivers", () => {
    const paced = new Paced();
    paced.wait(AGES, undefined);
    assert.deepEqual(paced.wished, []);
    paced.wait(AGES, "a commit");
    assert.ok(paced.wished.length > 1 && paced.wished.every((view) => view > 0));
  });
});

describe("the policy of timeouts", () => {
  const T = TICKS_PER_TIMEOUT;

  test("warns at half a timeout, and wishes for the next view at a whole one", () => {
    const paced = new Paced();
    assert.deepEqual(paced.wait(T, "a commit"), [`half at ${T / 2}`, `expired at ${T}`]);
    assert.deepEqual(paced.wished, [1]);
  });

  test("starts again for each thing that is awaited, and in each view", () => {
    const paced = new Paced();
    paced.wait(T - 1, "one");
    paced.wait(T - 1, "another");
    paced.enter(1);
    paced.wait(T - 1, "another");
    assert.deepEqual(paced.wished, []);
  });

  test("keeps its count through a pause, which excuses half a window of the log and no more", () => {
    const paced = new Paced();
    const searched = paced.host.env.rules.window / 2;
    paced.wait(T - 1, "a slot");
    assert.deepEqual(paced.wait(AGES, "a slot", { paused: true, searched }), []);
    assert.deepEqual(paced.wait(1, "a slot", { paused: true, searched: searched + 1 }), [
      "expired at 1",
    ]);
  });

  test("doubles with each failed view after the first, up to 32 times", () => {
    const paced = new Paced();
    const timeouts = Array.from({ length: 8 }, (_, i) => {
      paced.enter(i + 1);
      return paced.timeoutTicks() / T;
    });
    assert.deepEqual(timeouts, [1, 2, 4, 8, 16, 32, 32, 32]);
  });

  test("halves after a calm stretch of its own length, but only in a view that has started", () => {
    const timeoutAfter = (calmTicks, settled) => {
      const paced = new Paced();
      for (const view of [1, 2, 3, 4]) paced.enter(view);
      paced.instance.settled = settled;
      paced.wait(calmTicks, undefined);
      paced.instance.settled = false;
      return paced.timeoutTicks() / T;
    };
    assert.deepEqual(
      [8 * T - 1, 8 * T, 12 * T].map((ticks) => timeoutAfter(ticks, true)),
      [8, 4, 2],
    );
    assert.equal(timeoutAfter(AGES, false), 8);
  });

  test("gives a leader whose link has closed a quarter of a timeout", () => {
    const paced = new Paced();
    paced.lost.add(0);
    assert.equal(paced.timeoutTicks(), T / 4);
  });

  test("passes over views whose leaders have not been heard from", () => {
    const paced = new Paced();
    paced.host.unheard = new Set([1, 2]);
    paced.wait(T, "a commit");
    assert.deepEqual(paced.wished, [3]);
  });

  test("seconds a first leader that abdicates, and no later one", () => {
    const [first, later] = [new Paced(3), new Paced()];
    first.hear(wishesOf(0, 9));
    assert.deepEqual(first.wished, [1]);
    later.enter(1);
    later.hear(wishesOf(1, 2));
    assert.deepEqual(later.wished, []);
  });
});
