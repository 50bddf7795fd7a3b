import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { TICKS_PER_TIMEOUT as T } from "../../dist/core/env.js";
import { Yardstick } from "../../dist/core/timing/yardstick.js";
import { standIn } from "./support/env.js";
import { AGES, Paced, SELF, wishesOf } from "./support/paced.js";

const TICK_MS = 50;

describe("a timeout", () => {
  test("warns at half, and wishes for the next view when it is over", () => {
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

  test("grows with the round trip, and with the bytes that must cross a link", () => {
    const [far, thin] = [new Paced(), new Paced()];
    far.yardstick.tripMs = 300;
    assert.equal(far.timeoutTicks(), T + 600 / TICK_MS);
    assert.equal(thin.wait(4 * T, "a slot", { bytes: 100_000 })[1], `expired at ${3 * T}`);
  });

  test("doubles each time that f + 1 leaders have failed, up to 32 times", () => {
    const paced = new Paced();
    const timeouts = Array.from({ length: 14 }, (_, view) => {
      const ticks = paced.timeoutTicks();
      paced.enter(view + 1);
      return ticks / T;
    });
    assert.deepEqual(timeouts, [1, 1, 2, 2, 4, 4, 8, 8, 16, 16, 32, 32, 32, 32]);
  });

  test("is raised neither by one leader that fails in every term, nor by abdications", () => {
    const [failing, abdicating] = [new Paced(), new Paced()];
    for (let view = 0; view < 40; view += 4) {
      assert.equal(failing.timeoutTicks(), T);
      failing.enter(view + 1);
      failing.enter(view + 4);
    }
    for (let view = 1; view < 40; view++) abdicating.enter(view);
    assert.equal(abdicating.timeoutTicks(), T);
  });

  test("halves while a view stands, however late its leader is, but not before it starts", () => {
    const timeoutAfter = (ticks, settled) => {
      const paced = new Paced();
      for (const view of [1, 2, 3, 4]) {
        paced.timeoutTicks();
        paced.enter(view);
      }
      paced.instance.settled = settled;
      for (let left = ticks; left > 0; left -= T) paced.wait(T, {});
      paced.instance.settled = false;
      return paced.timeoutTicks() / T;
    };
    assert.deepEqual(
      [15 * T, 16 * T, 24 * T].map((ticks) => timeoutAfter(ticks, true)),
      [4, 2, 1],
    );
    assert.equal(timeoutAfter(AGES, false), 4);
  });

  test("is a quarter as long for a leader whose link has closed", () => {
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
});

test("a wish lapses unless its sender repeats it", () => {
  const viewAfter = (repeats) => {
    const paced = new Paced();
    for (let timeouts = 0; timeouts < 5; timeouts++) {
      if (timeouts === 0 || repeats) paced.hear(wishesOf(1, 1));
      paced.wait(T, undefined);
    }
    paced.hear(wishesOf(2, 1));
    return paced.instance.view;
  };
  assert.deepEqual([viewAfter(false), viewAfter(true)], [0, 1]);
});

describe("the rate of a leader that meets every timeout", () => {
  /** The leader takes the given numbers of ticks over one thing after another, where 2 would do. */
  function wishesAfter(paced, pattern, partyOf = () => 0) {
    const { env } = paced.host;
    paced.yardstick.tripMs = 60;
    for (let i = 0; env.ticks < AGES; i++) {
      const duty = {
        owed: { sinceMs: env.clock.nowMs(), party: partyOf(i % pattern.length) },
        trips: 1,
        waitMs: 5,
      };
      for (let left = pattern[i % pattern.length]; left > 0; left--) {
        paced.monitor.rate(paced.watch, paced.handles[0], duty);
        env.ticks++;
      }
      paced.pacemaker.advance();
    }
    return paced.wished.length;
  }

  test("gets it replaced if it is always late, or stalls often", () => {
    assert.ok(wishesAfter(new Paced(), [3]) > 0);
    assert.ok(wishesAfter(new Paced(), [18, ...Array(20).fill(2)]) > 0);
  });

  test("does not if it keeps pace, or stalls seldom", () => {
    assert.equal(wishesAfter(new Paced(), [2]), 0);
    assert.equal(wishesAfter(new Paced(), [18, ...Array(40).fill(2)]), 0);
  });

  test("is not mended by promptness toward another party, which may be its accomplice", () => {
    assert.ok(wishesAfter(new Paced(), [18, ...Array(40).fill(2)], (i) => Math.sign(i)) > 0);
  });

  test("is not judged by the leader itself, nor where the others are no quorum", () => {
    const [own, alone] = [new Paced(), new Paced()];
    Object.assign(own.instance, { view: SELF });
    alone.yardstick.tripMsWithout = () => undefined;
    assert.deepEqual([wishesAfter(own, [10]), wishesAfter(alone, [10])], [0, 0]);
  });
});

describe("the yardstick", () => {
  /**
   * Replica 0 of five, with a quorum of three, after one exchange of heartbeats with each peer. A peer
   * without a round trip is of the release. `pingsMs` are what pings have shown.
   */
  function measured(roundTripsMs, { stepsMs = [], pingsMs = [] } = {}) {
    let nowMs = 0;
    const { env, unheard } = standIn({ protocol: "destiny", replicas: 5 });
    env.clock = { nowMs: () => nowMs };
    const yardstick = new Yardstick(env, { ping() {}, leastTripMs: (id) => pingsMs[id - 1] }, 1);
    for (let id = roundTripsMs.length + 1; id < 5; id++) unheard.add(id);
    for (const [i, roundTripMs] of roundTripsMs.entries()) {
      if (roundTripMs === undefined) continue;
      const sent = yardstick.stamp(i + 1);
      nowMs += roundTripMs + 7;
      const timing = { sentUs: 1, echoUs: sent.timing.sentUs, heldUs: 7000 };
      yardstick.onStatus(i + 1, { ...sent, timing, stepUs: 1000 * (stepsMs[i] ?? 0) });
    }
    return yardstick;
  }

  test("is the round trip to the quickest quorum, which two liars cannot lengthen", () => {
    assert.equal(measured([10, 20, 30, 40]).tripMs, 20);
    assert.equal(measured([9000, 20, 30, 40], { stepsMs: [0, 0, 0, 9e9] }).tripMs, 30);
    assert.equal(measured([9000, 9000, undefined, 40]).tripMs, 40);
  });

  test("is not shortened by liars that claim to be near, or that leave a ping unanswered", () => {
    assert.equal(
      measured([300, 0, 0, 300], { pingsMs: [300, 300, 300, 300] }).tripMsWithout(1),
      300,
    );
    const mute = measured([300, 0, 0, 300], { pingsMs: [300, undefined, undefined, 300] });
    mute.doubt();
    assert.equal(mute.tripMsWithout(1), undefined);
  });

  test("leaves out the link of the leader that is judged", () => {
    assert.equal(measured([10, 20, 30, 40]).tripMsWithout(1), 30);
    assert.equal(measured([10, 20]).tripMsWithout(1), undefined);
  });
});
