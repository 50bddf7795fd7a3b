// The simulator's full campaign, on all cores: for every protocol, or for those named as arguments.
// Fails on a violation, and if any fault or recovery path of a protocol never took place.
// After an interruption it goes on from the last stretch of seeds that passed on the same build.
import { usableCores } from "../dist/files/cores.js";
import { Crew } from "../dist/tools/sim/campaign.js";
import { Counts } from "../dist/tools/sim/counts.js";
import { faultNames, recoveryNames } from "../dist/tools/sim/coverage.js";
import { Summary } from "../dist/tools/sim/summary.js";
import { hashOf, Saved } from "./saved.js";

// Small clusters get more seeds: one of seven replicas costs as much as five of three.
const FROM_THREE = [3, 4, 5, 3, 4, 7, 3, 4, 5, 3];
const WITH_SIGNER = [{ sizes: FROM_THREE, lastSeed: 2000 }];
const WITHOUT_SIGNER = [{ sizes: FROM_THREE.map((size) => Math.max(size, 4)), lastSeed: 2000 }];
const CAMPAIGNS = {
  destiny: [
    { sizes: FROM_THREE, lastSeed: 10_000 },
    { sizes: [19], lastSeed: 100 },
  ],
  dqhybster: WITH_SIGNER,
  "linear-hybster": WITH_SIGNER,
  hybster: WITH_SIGNER,
  dqpbft: WITHOUT_SIGNER,
  dqsbft: WITHOUT_SIGNER,
  pbft: WITHOUT_SIGNER,
  sbft: WITHOUT_SIGNER,
};

const STRETCH_SEEDS = 500;

const known = Object.keys(CAMPAIGNS);
const named = process.argv.slice(2);
const unknown = named.find((name) => !known.includes(name));
if (unknown !== undefined) {
  console.error(`There is no protocol "${unknown}". Name any of ${known.join(", ")}, or none.`);
  process.exit(2);
}

const crew = new Crew(usableCores());
const saved = new Saved(`campaign-${hashOf(["dist"])}`);
const problems = [];
for (const protocol of named.length > 0 ? named : known) {
  const counts = new Counts();
  for (const part of CAMPAIGNS[protocol]) {
    const campaign = { protocol, firstSeed: 1, ...part };
    const summary = new Summary(campaign);
    const startMs = performance.now();
    for (let firstSeed = 1; firstSeed <= part.lastSeed; firstSeed += STRETCH_SEEDS) {
      const lastSeed = Math.min(firstSeed + STRETCH_SEEDS - 1, part.lastSeed);
      const name = `${protocol} ${part.sizes} ${firstSeed}..${lastSeed}`;
      if (saved.has(name)) {
        for (const result of saved.get(name)) summary.add(result);
        continue;
      }
      const results = [];
      await crew.run({ ...campaign, firstSeed, lastSeed }, (result) => {
        summary.add(result);
        return results.push(result) > 0;
      });
      if (results.every(({ violation }) => !violation)) saved.save(name, results);
    }
    summary.print();
    console.log(`That took ${Math.round((performance.now() - startMs) / 1000)} s.\n`);
    counts.merge(summary.counts.toJSON());
    if (summary.failed > 0) problems.push(`${protocol}: ${summary.failed} seeds failed`);
  }
  const unseen = [...faultNames(protocol), ...recoveryNames(protocol)].filter((n) => !counts.of(n));
  if (unseen.length > 0) problems.push(`${protocol}: never happened: ${unseen.join(", ")}`);
}
await crew.close();
saved.discard();
console.log(problems.join("\n") || "Every seed passed, and no protocol has a count of zero.");
process.exitCode = problems.length > 0 ? 1 : 0;
