// Sets the CPU that a write takes beside what its cryptography, TLS and storage take on their own.
import { Command } from "commander";
import { seconds } from "../dist/cli/flags.js";
import { combinesVotes } from "../dist/core/consensus/hybster/certifier.js";
import { DEFAULT_RULES } from "../dist/formats/cluster/configuration.js";
import { PROTOCOLS, sizesOf } from "../dist/formats/protocols.js";
import { withLocalCluster } from "../dist/tools/bench/local-cluster.js";
import { measure } from "../dist/tools/bench/measure.js";
import { figure, formatResult, table } from "../dist/tools/bench/report.js";
import { measureCosts } from "./floor/costs.js";
import * as script from "./support/script.js";

const { sum } = script;

/**
 * Rows of [part, primitive, uses for each write], over all replicas and the client. Each count is the
 * least that the protocol allows, at the batch sizes that the run had.
 */
function countsOf({ protocol, replicas, clients, inFlight, writesPerSecond }) {
  const { replicas: n, faults, quorum } = sizesOf(protocol, replicas.length);
  const blocks = Math.max(...replicas.map((replica) => replica.blocksPerSecond)) / writesPerSecond;
  const slots = sum(replicas.map((replica) => replica.proposalsPerSecond)) / writesPerSecond;
  // A request holds at most all the calls that its client has in flight, and a block at least one.
  const requests = Math.min(1, Math.max(clients / inFlight, blocks));
  const { instance } = PROTOCOLS[protocol];
  const threshold =
    instance === "sbft" ||
    combinesVotes(instance === "linear-hybster", { quorum, rules: DEFAULT_RULES });
  const votes = threshold
    ? [
        ["Agreement", "blsSign", slots * quorum],
        ["Agreement", "blsCombine", slots],
      ]
    : [
        ["Agreement", "ed25519Sign", slots * quorum],
        ["Agreement", "ed25519Verify", slots * n * (quorum - 1)],
      ];
  return [
    ["Requests", "ed25519Sign", requests],
    ["Requests", "ed25519Verify", requests * n],
    ...votes,
    ["Receipts", "blsSign", blocks * (faults + 1)],
    ["Receipts", "blsCombine", blocks],
    // By the client alone.
    ["Receipts", "blsVerify", blocks],
    // The request everywhere; on each replica the entry, the segment and the tree of changes.
    ["Hashing", "hashInBatch", 1 + 4 * n],
    ["Hashing", "hashLeaf", 1 + n],
    ["Hashing", "hashNode", (1 + n) * (1 - requests)],
    ["TLS", "tlsInBatch", n],
    // A request and its reply; a proposal to each peer, and a quorum's votes.
    ["TLS", "tlsMessage", 2 * requests + slots * (n - 1 + quorum - 1)],
    ["Log", "logInBatch", n],
    ["Log", "logSync", blocks * n],
    ["State", "segmentRow", n],
    ["State", "indexLookup", n],
    ["State", "indexPut", n],
  ];
}

async function floor(flags, signal) {
  const conditions = script.conditions();
  const result = await withLocalCluster({ ...flags, signal }, (cluster) =>
    measure(cluster, script.settingsOf(flags)),
  );
  console.log(formatResult(result));
  script.note("\nMeasuring the primitives on their own");
  const { protocol, writesPerSecond } = result;
  const { replicas, faults } = sizesOf(protocol, result.replicas.length);
  const keys = Math.ceil(writesPerSecond * (flags.warmUp + flags.seconds));
  const costsUs = await measureCosts({ protocol, replicas, threshold: faults + 1, keys, signal });

  const rows = countsOf(result).map(([part, primitive, uses]) => {
    return { part, primitive, uses, us: uses * costsUs[primitive] };
  });
  const floorUs = sum(rows.map(({ us }) => us));
  const measuredUs = sum([...result.replicas, result.generator].map((p) => p.cpuUsPerWrite));
  const cells = rows.map(({ part, primitive, uses, us }) => [
    part,
    primitive,
    ...[costsUs[primitive], uses, us].map(figure),
  ]);
  const totals = [
    ["Floor", "", "", "", figure(floorUs)],
    ["Measured", "replicas and generator", "", "", figure(measuredUs)],
    ["Ratio", "", "", "", `${figure(measuredUs / floorUs)}×`],
  ];
  const heading = ["Part", "Primitive", "µs each", "Uses/write", "µs/write"];
  console.log(`\n${table([heading, ...cells, ...totals], 2)}`);
  script.saveJson(flags.out, { conditions, result, costsUs, rows, floorUs, measuredUs });
}

await script.runScript(
  script
    .loadFlags(new Command("npm run bench:floor --"), { inFlight: 4096 })
    .option("--seconds <seconds>", "how long to measure the cluster", seconds, 30)
    .option("--out <file>", "where to write JSON", "benchmarks/results/floor.json"),
  floor,
);
