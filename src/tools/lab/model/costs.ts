/** What work costs on the simulated machines. `destiny lab calibrate` measures it. */
import * as z from "zod/mini";

const ms = z.number().check(z.gte(0), z.lte(60_000));
/** A fixed part, and a part for each byte. */
const linear = z.strictObject({ ms, msPerByte: z.number().check(z.gte(0), z.lte(0.01)) });

export const CALIBRATION_FORMAT = { format: "destiny-calibration", version: 1 } as const;

export const calibrationSchema = z.strictObject({
  machine: z.string().check(z.maxLength(200)),
  /** Ed25519. */
  signMs: ms,
  verifyMs: ms,
  /** BLS. */
  signShareMs: ms,
  verifyGroupMs: ms,
  /** Combining, at some numbers of shares in rising order. */
  combine: z.array(z.strictObject({ shares: z.int().check(z.gte(1)), ms })).check(
    z.minLength(2),
    z.refine(
      (points) => points.every(({ shares }, i) => shares > (points[i - 1]?.shares ?? 0)),
      "must be in rising order of shares",
    ),
  ),
  hash: linear,
  encode: linear,
  decode: linear,
  /** Framing, TLS and the kernel, at each end of a link. */
  transport: linear,
  /** The protocol logic that one message sets off. */
  handleMs: ms,
  /** What a batch costs each replica besides its messages and its commands. */
  batchMs: ms,
  /** One put at one replica: decoding, running and all of its hashing. */
  command: linear,
});

export type Calibration = z.infer<typeof calibrationSchema>;
export type Linear = z.infer<typeof linear>;

export function costMs({ ms, msPerByte }: Linear, bytes: number): number {
  return ms + msPerByte * bytes;
}

/** Interpolates between the measured points, and goes on straight beyond them. */
export function combineMs({ combine }: Calibration, shares: number): number {
  const above = combine.findIndex((point) => point.shares >= shares);
  const index = above < 0 ? combine.length - 1 : Math.max(above, 1);
  const [low, high] = [combine[index - 1], combine[index]];
  if (!low || !high) throw new RangeError("A calibration needs two points for combining");
  const slope = (high.ms - low.ms) / (high.shares - low.shares);
  return Math.max(0, low.ms + slope * (shares - low.shares));
}
