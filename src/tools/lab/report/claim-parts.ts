/** What several groups of claims are made from. */
import { hasFixedPrimary, type LabProtocol } from "../case.js";
import type { Experiments } from "../experiments.js";
import { type Claim, Evidence, type Finding } from "./evidence.js";
import { NAMES, SHOWN } from "./figures.js";

export const FIXED = SHOWN.filter(hasFixedPrimary);
export const OTHERS = SHOWN.filter((protocol) => protocol !== "destiny");
export const OTHER_DQ: readonly LabProtocol[] = ["dqpbft", "dqsbft", "dqhybster"];
export const TURNS: readonly LabProtocol[] = ["dqpbft", "rcc", "mirbft"];

export function claim(
  { replicas }: Pick<Claim, "replicas">,
  text: string,
  paper: string,
  finding: Finding,
  judge: Claim["judge"],
): Claim {
  return { claim: text, replicas, paper, finding, judge };
}

/** Adds what the figures alone do not say. */
export function because(finding: Finding, reason: string): Finding {
  return { ...finding, cause: `${finding.cause}. ${reason}` };
}

/** At the smallest size, at the middle one and at the largest. */
export function sizesOf(experiments: Experiments): Record<"small" | "middle" | "large", Evidence> {
  const { sizes, replicas } = experiments.suite;
  const at = (n: number): Evidence => new Evidence(experiments, n);
  return { small: at(Math.min(...sizes)), middle: at(replicas), large: at(Math.max(...sizes)) };
}

/** A figure for each protocol, of which `pick` makes one. */
export function listing(
  protocols: readonly LabProtocol[],
  figure: (protocol: LabProtocol) => number,
  format: (figure: number) => string,
  pick: (...figures: number[]) => number,
  cause: string,
): Finding {
  const shown = protocols.map((p) => `${NAMES[p]} ${format(figure(p))}`).join(", ");
  return { figure: pick(...protocols.map(figure)), shown, cause };
}
