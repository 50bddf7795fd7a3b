/** Each claim of the paper, beside what the simulated cases give for it. */
import type { Experiments } from "../experiments.js";
import { failureClaims } from "./failure-claims.js";
import { NOT_RUN, type Table } from "./figures.js";
import { batchClaims, headlineClaims, sizeClaims } from "./peak-claims.js";
import { unevenClaims } from "./uneven-claims.js";
import { useClaims } from "./use-claims.js";

export function claimsTable(experiments: Experiments): Table {
  const groups = [headlineClaims, batchClaims, sizeClaims, useClaims, failureClaims, unevenClaims];
  const rows = groups
    .flatMap((claimsOf) => claimsOf(experiments))
    .map(({ claim, replicas, paper, finding, judge }) => {
      const verdict = judge(finding.figure);
      const [shown, cause] = verdict === NOT_RUN ? [NOT_RUN, ""] : [finding.shown, finding.cause];
      return [claim, String(replicas), paper, shown, verdict, cause];
    });
  return {
    head: ["Claim", "N", "The paper", "Simulated here", "Verdict", "Cause, or what was busy"],
    rows,
  };
}
