/** The paper's claims about CPU and traffic at the peak. */
import type { LabProtocol } from "../case.js";
import { type Experiments, PAPER } from "../experiments.js";
import { claim, FIXED, OTHER_DQ, sizesOf } from "./claim-parts.js";
import type { Claim, Finding } from "./evidence.js";
import { count, type Figure, percent } from "./figures.js";
import { againstAmount, onAPar } from "./verdicts.js";

const average = (...figures: number[]): number => figures.reduce((a, b) => a + b) / figures.length;

export function useClaims(experiments: Experiments): Claim[] {
  const { middle } = sizesOf(experiments);
  const mbps = (figure: number): string => `${count(figure)} Mbit/s`;
  const used = (
    protocols: readonly LabProtocol[],
    figure: Figure,
    format: typeof mbps,
    note = "",
  ): Finding => {
    const figures = protocols.map((p) => middle.atPeak(p, figure));
    const [low, high] = [Math.min(...figures), Math.max(...figures)].map(format);
    const shown = low === high ? `${low}` : `${low} to ${high}`;
    return { figure: average(...figures), shown, cause: middle.limits(...protocols) + note };
  };
  const serial = ". The limit comes before all eight cores are full";
  const cpu =
    (whose: "primary" | "others"): Figure =>
    (m) =>
      m.use[whose].cpu;
  const both: Figure = ({ use: { others } }) => others.sentMbps + others.receivedMbps;
  const rows: [string, string, Finding, Claim["judge"]][] = [
    [
      "A single primary's traffic",
      "6,000 Mbit/s",
      used(FIXED, (m) => m.use.primary.sentMbps, mbps),
      (x) => againstAmount(x, PAPER.linkMbps),
    ],
    [
      "A single primary's CPU",
      "50% to 65%",
      used(FIXED, cpu("primary"), percent, serial),
      (x) => againstAmount(x, 0.5, 0.65),
    ],
    [
      "Its backups' traffic, in and out",
      "about 115 Mbit/s",
      used(FIXED, both, mbps, `. A backup gets one of the primary's ${middle.replicas - 1} copies`),
      (x) => againstAmount(x, 115),
    ],
    [
      "Its backups' CPU",
      "10% to 20%",
      used(FIXED, cpu("others"), percent, serial),
      (x) => againstAmount(x, 0.1, 0.2),
    ],
    [
      "A DQBFT replica's traffic, in and out",
      "about 1,500 Mbit/s",
      used(["destiny", ...OTHER_DQ], both, mbps),
      (x) => againstAmount(x, 1500),
    ],
    [
      "A DQBFT replica's CPU, Destiny apart",
      "65%",
      used(OTHER_DQ, cpu("others"), percent, serial),
      (x) => againstAmount(x, 0.65),
    ],
    [
      "A Destiny replica's CPU",
      "95%",
      used(["destiny"], cpu("others"), percent, serial),
      (x) => againstAmount(x, 0.95),
    ],
    [
      "The other DQBFT protocols are limited by their links",
      "full",
      used(OTHER_DQ, (m) => m.busy.link, percent),
      onAPar,
    ],
  ];
  return rows.map((row) => claim(middle, ...row));
}
