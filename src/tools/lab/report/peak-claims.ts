/** The paper's claims about peaks under even load. */
import { isLinear, isSinglePrimary, type LabProtocol } from "../case.js";
import { BEST_QUADRATIC, EQUAL_BYTES, type Experiments } from "../experiments.js";
import { because, claim, FIXED, listing, OTHER_DQ, OTHERS, sizesOf, TURNS } from "./claim-parts.js";
import { type Claim, Evidence, type Finding } from "./evidence.js";
import { change, count, NAMES, percent, SHOWN } from "./figures.js";
import { againstRatio, higher, lower, onAPar, whether } from "./verdicts.js";

const MULTI = SHOWN.filter((protocol) => !isSinglePrimary(protocol));
const PRIOR_SINGLE: readonly LabProtocol[] = ["pbft", "sbft", "hybster", "hotstuff"];
const PRIOR_QUADRATIC: readonly LabProtocol[] = ["prime", "rcc", "mirbft", "dispel"];

const ratio = (paper: number) => (ours: number) => againstRatio(ours, paper);

/** The abstract and the introduction. */
export function headlineClaims(experiments: Experiments): Claim[] {
  const { small, middle, large } = sizesOf(experiments);
  const single = large.best(PRIOR_SINGLE);
  const leader = middle.best(PRIOR_QUADRATIC);
  const caveat =
    leader === BEST_QUADRATIC ? "" : ` (${NAMES[leader]} beats it at N = ${middle.replicas})`;
  const copies = (at: Evidence): string => `A primary sends each put ${at.replicas - 1} times`;
  const rivals: [name: string, rival: LabProtocol, reason: string][] = [
    [
      `the best prior quadratic protocol${caveat}`,
      BEST_QUADRATIC,
      "Our Prime acknowledges many batches in one message",
    ],
    ["the best prior single-primary protocol", single, copies(large)],
    ["RCC over SBFT, which the paper does not plot", "rcc-sbft", "Its votes are linear too"],
  ];
  const variants = (
    [
      ["dqpbft", "pbft"],
      ["dqsbft", "sbft"],
      ["dqhybster", "hybster"],
    ] as const
  ).map(([variant, original]) => {
    const all = experiments.suite.sizes.map((n) => new Evidence(experiments, n));
    const gain = (at: Evidence): number => at.rate(variant) / at.rate(original) || 0;
    const at = all.reduce((a, b) => (gain(b) > gain(a) ? b : a));
    return claim(
      at,
      `${NAMES[variant]} against ${NAMES[original]}, where it gains most`,
      "up to 10×",
      because(at.throughput(variant, original), copies(at)),
      ratio(10),
    );
  });
  const kept = (p: LabProtocol): number => middle.rate(p) / small.rate(p);
  return [
    ...rivals.flatMap(([name, rival, reason]) => [
      claim(
        large,
        `Destiny's peak against ${name}`,
        "about 3×",
        because(large.throughput("destiny", rival), reason),
        ratio(3),
      ),
      claim(
        large,
        "Destiny's latency against the same",
        "about 50% lower",
        large.latency("destiny", rival),
        ratio(0.5),
      ),
    ]),
    ...variants,
    claim(
      { replicas: `${small.replicas} to ${middle.replicas}` },
      "DQBFT alone does not scale: the peaks of its other variants",
      "fall",
      because(
        listing(OTHER_DQ, kept, change, Math.max, middle.limits(...OTHER_DQ)),
        "DQSBFT's votes are linear, so only the other two pay for more replicas",
      ),
      lower,
    ),
  ];
}

export function batchClaims(experiments: Experiments): Claim[] {
  const { batches, replicas } = experiments.suite;
  const { middle } = sizesOf(experiments);
  const withBatch = (batch: number): Evidence =>
    new Evidence(experiments, replicas, () => ({ batch }));
  const [hundred, largest] = [withBatch(100), withBatch(Math.max(...batches))];
  const topShare = (p: LabProtocol): number =>
    hundred.rate(p) / Math.max(...batches.map((batch) => withBatch(batch).rate(p)));
  const [wide, long] = EQUAL_BYTES.map((one) => new Evidence(experiments, replicas, () => one)) as [
    Evidence,
    Evidence,
  ];
  const slowest = middle.best(
    OTHERS.filter((p) => p !== "hotstuff"),
    (p) => -middle.rate(p),
  );
  const quickest = middle.best(
    MULTI.filter((p) => p !== "destiny"),
    (p) => -middle.lightMs(p),
  );
  const equalBytes = {
    figure: wide.rate("destiny") / long.rate("destiny"),
    shown: `Destiny ${count(wide.rate("destiny"))} and ${count(long.rate("destiny"))}`,
    cause: `${wide.limits("destiny")}, and it pays for each put`,
  };
  const rows: [string, string, Finding, Claim["judge"]][] = [
    [
      "Single primaries at a batch of 100, as a share of their best",
      "their maximum",
      because(
        listing(FIXED, topShare, percent, Math.min, hundred.limits(...FIXED)),
        "That thread also pays for each batch's votes",
      ),
      onAPar,
    ],
    [
      "Hybster against Linear Hybster",
      "lower",
      because(
        middle.throughput("hybster", "linear-hybster"),
        "Our signer is given digests, and copies no payload",
      ),
      lower,
    ],
    [
      "Linear Hybster against PBFT",
      "on a par",
      middle.throughput("linear-hybster", "pbft"),
      onAPar,
    ],
    [
      "The lower of SBFT and Linear Hybster against PBFT, at the largest batch",
      "higher",
      largest.throughput(
        largest.best(["sbft", "linear-hybster"], (p) => -largest.rate(p)),
        "pbft",
      ),
      higher,
    ],
    [
      "HotStuff's peak against the next lowest",
      "lower",
      because(middle.throughput("hotstuff", slowest), "HotStuff orders one batch in each view"),
      lower,
    ],
    [
      "HotStuff's latency against PBFT's",
      "higher",
      because(middle.latency("hotstuff", "pbft"), "A request waits for its replica's turn to lead"),
      higher,
    ],
    [
      "The worst multi-primary peak against the best single-primary one",
      "several times",
      middle.throughput(
        middle.best(MULTI, (p) => -middle.rate(p)),
        middle.best(FIXED),
      ),
      (r) => whether(r, () => r >= 2),
    ],
    [
      "RCC, Mir-BFT and DQPBFT: the lowest peak against the highest",
      "on a par",
      middle.range(TURNS),
      onAPar,
    ],
    ["RCC over SBFT against DQSBFT", "on a par", middle.throughput("rcc-sbft", "dqsbft"), onAPar],
    [
      "Destiny's peak against the next best",
      "higher",
      middle.throughput("destiny", middle.best(OTHERS)),
      higher,
    ],
    ["Destiny's peak against DQSBFT's", "35% higher", withPool(middle), ratio(1.35)],
    [
      "Destiny's latency against the quickest other multi-primary protocol",
      "40% lower",
      because(
        middle.latency("destiny", quickest),
        "Votes that go through a collector take one more hop",
      ),
      ratio(0.6),
    ],
    ["Batches of 200 × 1,024 bytes against 400 × 512", "on a par", equalBytes, onAPar],
  ];
  return rows.map((row) => claim(middle, ...row));
}

/** The paper puts Destiny's lead down to the CPU that combines shares. */
function withPool(at: Evidence): Finding {
  const pool = (p: LabProtocol): string => percent(at.atPeak(p, (m) => m.busy.workers));
  return because(
    at.throughput("destiny", "dqsbft"),
    `The pool, which combines shares, is at ${pool("destiny")} and ${pool("dqsbft")}`,
  );
}

export function sizeClaims(experiments: Experiments): Claim[] {
  const { small, middle, large } = sizesOf(experiments);
  const kept = (p: LabProtocol): number => large.rate(p) / small.rate(p);
  const linear = FIXED.filter(isLinear);
  const steadiest = large.best(OTHERS, kept);
  const span = { replicas: `${small.replicas} to ${large.replicas}` };
  const link = (p: LabProtocol): number => middle.atPeak(p, (m) => m.busy.link);
  return [
    claim(
      middle,
      "A single primary is limited by its link",
      "full",
      because(
        listing(FIXED, link, percent, Math.min, middle.limits(...FIXED)),
        "One thread encrypts all that a replica sends",
      ),
      onAPar,
    ),
    claim(
      span,
      "Single-primary peaks as the cluster grows",
      "fall",
      listing(linear, kept, change, Math.max, large.limits(...linear)),
      lower,
    ),
    claim(
      span,
      "The share of its peak that Destiny keeps, against the next best",
      "higher",
      listing(
        ["destiny", steadiest],
        kept,
        percent,
        (a, b) => a / b,
        large.limits("destiny", steadiest),
      ),
      higher,
    ),
    claim(large, "Destiny's peak against DQSBFT's", "40% higher", withPool(large), ratio(1.4)),
    claim(
      large,
      "Destiny's latency against DQSBFT's",
      "70% lower",
      large.latency("destiny", "dqsbft"),
      ratio(0.3),
    ),
  ];
}
