/** The paper's upper bounds on throughput, from bandwidth alone. Formulas, not simulations. */
import { KIB } from "../../formats/limits.js";
import { sizesOf } from "../../formats/protocols.js";

export const ANALYTICAL_PROTOCOLS = ["destiny", "dqpbft", "hybster", "pbft"] as const;
export const ANALYTICAL_PAYLOAD_BYTES = [5 * KIB, 100 * KIB] as const;

/** B: 1 Gbit/s. */
const BYTES_PER_SECOND = 1e9 / 8;
const STATE_MESSAGE_BYTES = 250;

/** Payloads per second. The letters are those of the paper's table. */
export function analyticalThroughput(
  protocol: (typeof ANALYTICAL_PROTOCOLS)[number],
  n: number,
  pm: number,
): number {
  const [b, sm] = [BYTES_PER_SECOND, STATE_MESSAGE_BYTES];
  const nf = n - sizesOf(protocol, n).faults;
  const leading = (n - 1) * (pm + 3 * sm);
  const ordering = (n - 1) * 4 * sm;
  switch (protocol) {
    case "pbft":
      return b / leading;
    case "hybster":
      return b / ((n - 1) * (pm + sm));
    case "dqpbft":
      return (nf * b) / (leading + (nf - 1) * (pm + 4 * (n - 1) * sm) + ordering);
    case "destiny":
      return (nf * b) / (leading + (nf - 1) * (pm + 3 * sm) + ordering);
  }
}
