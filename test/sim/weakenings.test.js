/**
 * Eight ways to weaken Hybster, each with an attack that gets replicas 1 and 2 to commit different
 * first entries. The same attack must come to nothing against the code as shipped.
 */
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import * as shipped from "../../dist/core/consensus/hybster/safety.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { Traitor } from "./support/traitor.js";

/** R7 (StartSig) as it would be if it read each promise otherwise. */
const misreading = (misread) => ({
  mayStart: (view, tip, promises, quorum) =>
    shipped.mayStart(
      view,
      tip,
      promises.map((p) => ({ ...p, ...misread(p, tip) })),
      quorum,
    ),
});

/** The traitor's share on this commit is what every later promise of its component must own up to. */
function commitWithOne(traitor) {
  traitor.propose(1, traitor.header(0, traitor.genesis, "first"));
  assert.equal(traitor.committed(1), 1);
}

/** Starts a view with replica 2, which has voted for nothing, and the traitor's own promise. */
function takeOverTwo(traitor, view, certifiedTip) {
  const promises = [...traitor.promisesOf([2], view), traitor.promise(view)];
  traitor.takeOver(2, view, promises, certifiedTip);
}

const WEAKENINGS = {
  "a promise without lastShare": {
    // As in the paper: the counter's old value shows the last vote, unless it is a fence.
    bug: misreading(({ oldView, oldStep }) => ({
      lastShareView: oldStep > 0 ? oldView : 0,
      lastShareStep: oldStep,
    })),
    stoppedBy: "bad-new-view",
    attack(traitor) {
      commitWithOne(traitor);
      traitor.promise(1);
      takeOverTwo(traitor, 3, traitor.certifiedTip());
      traitor.propose(2, traitor.header(3, traitor.genesis, "rival"));
    },
  },
  "a certified tip from a view with no start certificate": {
    bug: {
      isCertifiedTip({ certificate, headers }, ...rest) {
        const { view } = headers[0] ?? certificate;
        return shipped.isCertifiedTip({ certificate: { ...certificate, view }, headers }, ...rest);
      },
    },
    stoppedBy: "bad-new-view",
    attack(traitor) {
      commitWithOne(traitor);
      takeOverTwo(traitor, 6, traitor.certifiedTip(traitor.header(3, traitor.genesis, "rival")));
    },
  },
  "two starts in one view": {
    bug: { startValue: shipped.rank },
    stoppedBy: "bad-certificate",
    attack(traitor) {
      const rival = traitor.header(0, traitor.genesis, "rival");
      const child = traitor.header(0, rival, "child");
      const promises = traitor.promisesOf([1, 2], 3);
      traitor.takeOver(1, 3, promises, traitor.certifiedTip());
      traitor.propose(1, traitor.header(3, traitor.genesis, "first"));
      assert.equal(traitor.committed(1), 1);
      traitor.takeOver(2, 3, promises, traitor.certifiedTip(rival, child));
    },
  },
  "verifying only the last header of certifiedTip": {
    bug: {
      isCertifiedTip: (proof, depth, verify) =>
        shipped.isCertifiedTip(proof, depth, (header) => {
          const child = proof.headers[proof.headers.indexOf(header) + 1];
          return child ? { ...header, hash: child.previous } : verify(header);
        }),
    },
    stoppedBy: "bad-new-view",
    attack(traitor) {
      commitWithOne(traitor);
      const rival = traitor.unsigned(0, traitor.genesis, "rival");
      takeOverTwo(traitor, 3, traitor.certifiedTip(rival, traitor.header(0, rival, "child")));
    },
  },
  "a header without the leader's share": {
    bug: { isHeader: () => true },
    stoppedBy: "bad-new-view",
    attack(traitor) {
      commitWithOne(traitor);
      takeOverTwo(traitor, 3, traitor.certifiedTip(traitor.unsigned(0, traitor.genesis, "rival")));
    },
  },
  "ranking by length": {
    bug: misreading((_, tip) => ({ lastShareView: tip.view })),
    stoppedBy: "bad-new-view",
    attack(traitor) {
      const rival = traitor.header(0, traitor.genesis, "rival");
      const child = traitor.header(0, rival, "child");
      traitor.takeOver(1, 3, traitor.promisesOf([1, 2], 3), traitor.certifiedTip());
      traitor.propose(1, traitor.header(3, traitor.genesis, "first"));
      assert.equal(traitor.committed(1), 1);
      takeOverTwo(traitor, 6, traitor.certifiedTip(rival, child));
    },
  },
  "treating a start as a commit": {
    wrap: (type) => ({
      ...type,
      create(context) {
        const instance = type.create(context);
        const advance = instance.advance.bind(instance);
        instance.advance = (policy) => {
          advance(policy);
          // Until a view settles, its tip is that of its start, if it has one.
          if (!instance.settled) context.chain.commit(instance.tip);
        };
        return instance;
      },
    }),
    // Every step is legal. View 6 starts with an entry, commits nothing, and view 9 drops it.
    attack(traitor) {
      const first = traitor.header(0, traitor.genesis, "first");
      const empty = traitor.newView(2, 3, traitor.promisesOf([1, 2], 3), traitor.certifiedTip());
      const promises = traitor.promisesOf([1, 2], 6);
      traitor.start(1, traitor.newView(1, 6, promises, traitor.certifiedTip(first)));
      takeOverTwo(traitor, 9, { certificate: empty, headers: [] });
      traitor.propose(2, traitor.header(9, traitor.genesis, "rival"));
      assert.deepEqual([traitor.committed(1), traitor.committed(2)], [0, 1]);
    },
  },
  "a rolled-back component": {
    stoppedBy: "bad-header",
    attack(traitor, weakened) {
      const { signer } = traitor.sim.host(0);
      const backup = signer.copy();
      commitWithOne(traitor);
      signer.putBack(weakened ? backup : signer.copy());
      traitor.propose(2, traitor.header(0, traitor.genesis, "rival"));
    },
  },
};

const VARIANTS = {
  "destiny with listed votes": ["destiny"],
  "destiny with combined votes": ["destiny", { listedVotesMax: 0 }],
  hybster: ["hybster"],
};

for (const [name, { bug, wrap, stoppedBy, attack }] of Object.entries(WEAKENINGS)) {
  describe(name, () => {
    for (const [variant, [protocol, rules]] of Object.entries(VARIANTS)) {
      test(`${variant} as shipped withstands the attack, and goes on serving`, () => {
        const traitor = new Traitor(protocol, rules, shipped);
        attack(traitor, false);
        assert.equal(traitor.rejections[0], stoppedBy);
        traitor.sim.heal();
        checkOutcome(traitor.sim, [1, 2], 200_000);
      });

      test(`${variant} so weakened commits two entries in one slot, which is caught`, () => {
        const traitor = new Traitor(protocol, rules, { ...shipped, ...bug }, wrap);
        assert.throws(() => attack(traitor, true), { checker: "slot-agreement" });
      });
    }
  });
}
