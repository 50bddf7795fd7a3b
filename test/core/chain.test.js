import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Chain } from "../../dist/core/chain.js";
import { sha256 } from "../../dist/crypto/sha256.js";

/** A chain on a journal in which a location is an index. */
function journalled() {
  const records = [];
  const journal = {
    append: (record) => records.push(record.body),
    appendPayload: () => records.push(undefined) - 1,
    end: () => records.length,
  };
  const domain = { cluster: new Uint8Array(32), epoch: 0 };
  const env = { journal, domain, crypto: { hash: sha256 }, observe() {} };
  return { records, chain: new Chain(env, 0, () => {}) };
}

function summary(chain) {
  const { base, committed, tip } = chain;
  const hashes = Array.from({ length: tip - base + 1 }, (_, i) =>
    Buffer.from(chain.hashAt(base + i)),
  );
  return { base, committed, hashes };
}

test("a journal cut anywhere below what the chain needs replays to the same chain", () => {
  const step = fc.tuple(
    fc.constantFrom("put", "put", "put", "replace", "truncate", "commit", "trim", "jump", "move"),
    fc.nat(9),
  );
  const property = fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
    const { records, chain } = journalled();
    let keptFrom = 0;
    for (const [kind, n] of steps) {
      const tentative = chain.committed + (n % (chain.tip - chain.committed + 1));
      const payload = Buffer.alloc(n % 3, n);
      if (kind === "put") chain.put(chain.tip + 1, chain.store(payload));
      else if (kind === "replace") chain.put(tentative + 1, chain.store(payload));
      else if (kind === "truncate") chain.truncate(tentative);
      else if (kind === "commit") chain.commit(tentative);
      else if (kind === "jump")
        chain.rebase({ position: chain.committed + 1 + n, hash: sha256(payload) });
      else if (kind === "move") {
        const end = records.length;
        const moved = chain.stored().filter(({ size }, i) => size > 0 && i % 10 !== n);
        const copy = () => records.push(undefined) - 1;
        const moves = new Map(moved.map(({ location }) => [location, copy()]));
        const locations = chain.stored().map(({ location }) => moves.get(location) ?? location);
        const before = summary(chain);
        chain.relocate(moves);
        assert.deepEqual(summary(chain), before);
        for (const [i, { size, location }] of chain.stored().entries()) {
          assert.ok(size > 0 ? location === locations[i] : location >= end);
        }
        keptFrom = Math.min(end, chain.oldestLocation());
      } else {
        const position = chain.base + (n % (chain.committed - chain.base + 1));
        const end = records.length;
        chain.rebase({ position, hash: chain.hashAt(position) });
        keptFrom = Math.min(end, chain.oldestLocation());
      }
    }
    for (let cut = 0; cut <= keptFrom; cut++) {
      const replayed = journalled().chain;
      for (const body of records.slice(cut)) {
        if (body?.$case === "entry") replayed.applyEntry(body.value);
        if (body?.$case === "mark") replayed.applyMark(body.value);
      }
      assert.deepEqual(summary(replayed), summary(chain));
      assert.deepEqual(replayed.stored(), chain.stored());
    }
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});
