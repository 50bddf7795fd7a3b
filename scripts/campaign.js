// The simulator's full campaign, on all cores: for every protocol, or for those named as arguments.
// Fails on a violation, and if any fault or recovery path of a protocol never took place.
import { availableParallelism } from "node:os";
import { Crew } from "../dist/tools/sim/campaign.js";
import { Counts } from "../dist/tools/sim/counts.js";
import { faultNames, recoveryNames } from "../dist/tools/sim/coverage.js";
import { Summary } from "../dist/tools/sim/summary.js";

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

const known = Object.keys(CAMPAIGNS);
const named = process.argv.slice(2);
const unknown = named.find((name) => !known.includes(name));
if (unknown !== undefined) {
  console.error(`There is no protocol "${unknown}". Name any of ${known.join(", ")}, or none.`);
  process.exit(2);
}

const crew = new Crew(availableParallelism());
const problems = [];
for (const protocol of named.length > 0 ? named : known) {
  const counts = new Counts();
  for (const part of CAMPAIGNS[protocol]) {
    const campaign = { protocol, firstSeed: 1, ...part };
    const summary = new Summary(campaign);
    const startMs = performance.now();
    await crew.run(campaign, (result) => (summary.add(result), true));
    summary.print();
    console.log(`That took ${Math.round((performance.now() - startMs) / 1000)} s.\n`);
    counts.merge(summary.counts.toJSON());
    if (summary.failed > 0) problems.push(`${protocol}: ${summary.failed} seeds failed`);
  }
  const unseen = [...faultNames(protocol), ...recoveryNames(protocol)].filter((n) => !counts.of(n));
  if (unseen.length > 0) problems.push(`${protocol}: never happened: ${unseen.join(", ")}`);
}
await crew.close();
console.log(problems.join("\n") || "Every seed passed, and no protocol has a count of zero.");
process.exitCode = problems.length > 0 ? 1 : 0;
