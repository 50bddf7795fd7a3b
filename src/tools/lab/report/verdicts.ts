/** How a figure of ours is judged against the paper's. One rule serves every claim of a kind. */
import { NOT_RUN } from "./figures.js";

export type Verdict = "holds" | "larger here" | "smaller here" | "does not hold" | typeof NOT_RUN;

/** Ratios this near to 1 show no effect. */
const NOISE = 1.05;
/** Two protocols are on a par within this share. */
const PAR = 0.15;
/** An effect or an amount agrees with the paper's within this ratio. */
const AGREEMENT = 4 / 3;

function sized(share: number): Verdict {
  if (!Number.isFinite(share)) return NOT_RUN;
  if (share > AGREEMENT) return "larger here";
  return share < 1 / AGREEMENT ? "smaller here" : "holds";
}

export function whether(figure: number, holds: (figure: number) => boolean): Verdict {
  if (!Number.isFinite(figure)) return NOT_RUN;
  return holds(figure) ? "holds" : "does not hold";
}

/** The paper gives a ratio. The sizes of the two effects are compared, if ours goes the same way. */
export function againstRatio(ours: number, paper: number): Verdict {
  const sameWay = whether(ours, (ratio) => (paper > 1 ? ratio > NOISE : ratio < 1 / NOISE));
  return sameWay === "holds" ? sized((ours - 1) / (paper - 1)) : sameWay;
}

/** The paper gives an amount, or a range of them. */
export function againstAmount(ours: number, low: number, high = low): Verdict {
  return sized(ours / Math.min(Math.max(ours, low), high));
}

export const onAPar = (ratio: number): Verdict => whether(ratio, (r) => Math.abs(r - 1) <= PAR);
export const higher = (ratio: number): Verdict => whether(ratio, (r) => r > NOISE);
export const lower = (ratio: number): Verdict => whether(ratio, (r) => r < 1 / NOISE);
export const noHigher = (ratio: number): Verdict => whether(ratio, (r) => r <= NOISE);
