import assert from "node:assert/strict";
import { describe, test } from "node:test";
import fc from "fast-check";
import { decideSlot } from "../../dist/core/consensus/pbft/safety.js";
import { safeValue } from "../../dist/core/consensus/sbft/safety.js";
import { CommitReports } from "../../dist/core/consensus/slotted/commit-reports.js";
import { isInOrder, planSlots } from "../../dist/core/consensus/slotted/safety.js";
import { sizesOf } from "../../dist/formats/protocols.js";

const digestOf = (letter) => Buffer.alloc(32, letter);
const nameOf = (choice) => (typeof choice === "string" ? choice : String.fromCharCode(choice[0]));

/** "a2" is digest a in view 2. */
function claim(text, position = 1) {
  const signature = new Uint8Array();
  return { view: Number(text.slice(1)), position, digest: digestOf(text[0]), signature };
}

/** "a0 b1/a0" accepted a in view 0 and b in view 1, and prepared a in view 0. */
function says(text) {
  const [accepted, prepared] = text.split("/");
  return {
    accepted: accepted
      .split(" ")
      .filter(Boolean)
      .map((one) => claim(one)),
    prepared: prepared ? claim(prepared) : undefined,
  };
}

const choose = (rule, replicas, ...texts) =>
  nameOf(rule(texts.map(says), sizesOf("pbft", replicas)));

describe("PBFT's decision procedure", () => {
  const decide = (...texts) => choose(decideSlot, 4, ...texts);

  test("keeps a digest that may have committed", () => {
    assert.equal(decide("a0/a0", "a0", ""), "a");
  });

  test("chooses a no-op when a quorum prepared nothing", () => {
    assert.equal(decide("a0", "b0", ""), "no-op");
  });

  test("prefers the later view", () => {
    assert.equal(decide("a0/a0", "a0 b1/b1", "b1"), "b");
  });

  test("waits when a liar blocks both choices, until every correct replica has spoken", () => {
    assert.equal(decide("x9/x9", "a0/a0", "a0/a0"), "wait");
    assert.equal(decide("x9/x9", "a0/a0", "a0/a0", ""), "a");
  });

  test("waits on rival claims from one view", () => {
    assert.equal(decide("b0/b0", "a0/a0", "b0"), "wait");
  });

  test("counts the senders behind a digest, not their entries", () => {
    assert.equal(decide("x5 x6 x7/x5", "a0/a0", "a0/a0"), "wait");
  });

  test("does not let a liar move an old digest to a later view", () => {
    assert.equal(decide("a2/a2", "a0 b1/b1", "b1/b1"), "wait");
  });

  test("needs four of five or six replicas", () => {
    for (const replicas of [5, 6]) {
      assert.equal(choose(decideSlot, replicas, "", "", "", "a0/a0"), "wait");
    }
  });
});

describe("SBFT's safe value", () => {
  const safe = (...texts) => choose(safeValue, 4, ...texts);

  test("keeps a digest that may have taken the fast path", () => {
    assert.equal(safe("a0", "a0", "x9"), "a");
  });

  test("counts fast records from different views together", () => {
    assert.equal(safe("a0", "a2", ""), "a");
  });

  test("prefers later fast records to an earlier certificate, unlike Zyzzyva", () => {
    assert.equal(safe("a0/a0", "b1", "b1"), "b");
  });

  test("prefers the certificate on a tie, where FaB could get stuck", () => {
    assert.equal(safe("a1/a1", "b1", "b1"), "a");
  });

  test("ignores fast records that are not all above the certificate", () => {
    assert.equal(safe("a1/a1", "b0", "b9"), "a");
  });

  test("takes the certificate of the latest view", () => {
    assert.equal(safe("a0/a0", "b1/b1", "a0/a0"), "b");
  });

  test("counts a sender once", () => {
    assert.equal(safe("x1 x2", "a0", ""), "no-op");
  });
});

describe("after a commit, whatever f replicas say and whichever quorum is heard", () => {
  const anyClaim = (views) =>
    fc.tuple(fc.constantFrom("a", "b", "c"), fc.integer(views)).map((pair) => pair.join(""));
  const lie = anyClaim({ min: 0, max: 6 });
  const earlier = anyClaim({ min: 0, max: 2 });
  const later = fc.integer({ min: 3, max: 5 }).map((view) => `b${view}`);
  const either = (...options) => fc.oneof(fc.constant(""), ...options);
  const saying = (accepted, prepared) => fc.tuple(accepted, prepared).map((pair) => pair.join("/"));
  const several = (one) => fc.array(one, { maxLength: 3 }).map((all) => all.join(" "));

  // Digest b commits in view 3. `voter` is a correct replica that the commit needed.
  const cases = {
    PBFT: {
      rule: decideSlot,
      voters: ({ quorum, faults }) => quorum - faults,
      voter: fc.tuple(several(earlier), later).map(([old, last]) => `${old} ${last}/${last}`),
      other: saying(several(anyClaim({ min: 0, max: 3 })), either(earlier)),
      liar: saying(several(lie), either(lie)),
    },
    "SBFT's slow path": {
      rule: safeValue,
      voters: ({ quorum, faults }) => quorum - faults,
      voter: later.map((last) => `${last}/${last}`),
      other: saying(either(anyClaim({ min: 0, max: 3 }), later), either(earlier)),
      liar: saying(several(lie), either(earlier, later)),
    },
    "SBFT's fast path": {
      rule: safeValue,
      voters: ({ replicas, faults }) => replicas - faults,
      voter: saying(later, either(earlier)),
      other: fc.constant(""),
      liar: saying(several(lie), either(earlier, later)),
    },
  };

  for (const [name, { rule, voters, voter, other, liar }] of Object.entries(cases)) {
    test(`${name} chooses nothing else, for N from 4 to 10`, () => {
      const heard = fc.integer({ min: 4, max: 10 }).chain((replicas) => {
        const sizes = sizesOf("pbft", replicas);
        const kinds = Array.from({ length: replicas }, (_, id) =>
          id < sizes.faults ? liar : id < sizes.faults + voters(sizes) ? voter : other,
        );
        return fc
          .tuple(...kinds)
          .chain((all) => fc.shuffledSubarray(all, { minLength: sizes.quorum }))
          .map((texts) => ({ replicas, texts }));
      });
      const allowed = rule === decideSlot ? ["b", "wait"] : ["b"];
      fc.assert(
        fc.property(heard, ({ replicas, texts }) =>
          allowed.includes(choose(rule, replicas, ...texts)),
        ),
        { seed: 1, numRuns: 1500 },
      );
    });
  }
});

describe("the plan of a new view", () => {
  const report = (low, committed, prepared = {}) => {
    const claims = Object.entries(prepared).map(([position, text]) =>
      claim(text, Number(position)),
    );
    return { low, committed, accepted: claims, prepared: claims };
  };
  const plan = (...reports) => {
    const made = planSlots(reports, sizesOf("pbft", 4), decideSlot, digestOf("-"));
    return made && `${made.base}:${made.digests.map(nameOf).join("")}`;
  };

  test("needs a quorum", () => {
    assert.equal(plan(report(0, 0), report(0, 0)), undefined);
  });

  test("keeps each slot's claims to that slot, and fills gaps", () => {
    const both = report(0, 0, { 1: "a0", 3: "b1" });
    assert.equal(plan(both, both, report(0, 0)), "0:a-b");
  });

  test("never takes a replica's silence below its checkpoint for a denial", () => {
    assert.equal(plan(report(8, 8), report(0, 0), report(0, 0)), "8:");
  });

  test("skips only slots that a whole quorum has committed", () => {
    const claims = { 1: "a0", 2: "b0" };
    assert.equal(plan(report(0, 99), report(0, 2, claims), report(0, 1, claims)), "1:b");
  });

  test("closes a slot that only one replica accepted", () => {
    const alone = { ...report(0, 0), accepted: [claim("a0", 2)] };
    assert.equal(plan(alone, report(0, 0), report(0, 0)), "0:--");
  });

  test("a report is refused for claims outside its window, view or order", () => {
    const inOrder = (said) => isInOrder(said, 2, 10);
    assert.ok(inOrder(report(4, 4, { 5: "a1", 14: "a1" })));
    assert.ok(!inOrder(report(4, 4, { 4: "a1" })));
    assert.ok(!inOrder(report(4, 4, { 15: "a1" })));
    assert.ok(!inOrder(report(4, 4, { 5: "a2" })));
    assert.ok(!inOrder({ ...report(0, 0), prepared: [claim("a0"), claim("b1")] }));
  });
});

test("reports convince only where f + 1 senders agree", () => {
  const reports = new CommitReports();
  const add = (from, committed, letters) =>
    reports.add(from, { committed, hashes: [...letters].map(digestOf) }, 0, 1)?.position;
  assert.equal(add(1, 4, "xxxx"), undefined);
  assert.equal(add(1, 4, "xxxx"), undefined);
  assert.equal(add(2, 4, "abcd"), undefined);
  assert.equal(add(3, 3, "bc"), 3);
});
