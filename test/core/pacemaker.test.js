import assert from "node:assert/strict";
import { describe, test } from "node:test";
import fc from "fast-check";
import { signWishes } from "../../dist/core/pacemaker/wishes.js";
import { COUNT_MAX } from "../../dist/formats/limits.js";
import { AGES, Paced, REPLICAS, SELF, SIGNERS, wishesOf } from "./support/paced.js";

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

  test("stores the proof of a jump from a view that had started", () => {
    const [before, after, behind] = [new Paced(), new Paced(), new Paced()];
    before.enter(6);
    for (const { instance, body } of before.host.records)
      after.pacemaker.restore(instance, body.value);
    after.instance.enterView(6);
    after.pacemaker.retransmit(0, [0, 0]);
    behind.hear(...(after.sent("viewProof")[0]?.wishes ?? []));
    assert.deepEqual(behind.views, [6, 0]);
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
