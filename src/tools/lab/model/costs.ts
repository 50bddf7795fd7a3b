/** What work costs on the simulated machines. `destiny lab calibrate` measures it. */
import * as z from "zod/mini";

const ms = z.number().check(z.gte(0), z.lte(60_000));
/** A fixed part, and a part for each byte. */
const linear = z.strictObject({ ms, msPerByte: z.number().check(z.gte(0), z.lte(0.01)) });

export const CALIBRATION_FORMAT = { format: "destiny-calibration", version: 2 } as const;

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
  /** SHA-256: on the network thread for a payload, and on the main thread for anything else. */
  hash: linear,
  /** Main thread: encoding a message, once however many receive it. */
  encode: linear,
  /** Main thread: decoding a message. */
  decode: linear,
  /** Main thread: the protocol logic that one message sets off. */
  handleMs: ms,
  /** Main thread: handing one message or broadcast to the network thread, or taking one from it. */
  messageMs: ms,
  /** Main thread: handing one job to the pool or the signer, and taking its result. */
  jobMs: ms,
  /** Network thread: framing, TLS and the kernel, for one message at each end of a link. */
  network: linear,
  /** Main thread, by the value's bytes: a put's application, session, state store and garbage. */
  put: linear,
  /** Pool, by the value's bytes: a put's parsing, hashing, Merkle trees, log and index writes. */
  putPool: linear,
  /** Main thread of every replica: a request, besides its puts. */
  requestMs: ms,
  /** Pool: a request's parsing, hashing and session row, besides its puts and its signature. */
  requestPoolMs: ms,
  /** Main thread of its coordinator: admitting and answering a request, besides the two messages. */
  coordinatorMs: ms,
  /** Main thread: a batch, besides its messages, jobs and requests. */
  batchMs: ms,
  /** Main thread: a block, besides its messages, jobs and batches. */
  blockMs: ms,
});

const { machine, signMs, verifyMs, signShareMs, verifyGroupMs, combine } = calibrationSchema.shape;

/** Version 1 had one thread. `command` was all of a put, and `transport` is now `network`. */
export const calibrationV1Schema = z.strictObject({
  ...{ machine, signMs, verifyMs, signShareMs, verifyGroupMs, combine },
  ...{ hash: linear, encode: linear, decode: linear, transport: linear, command: linear },
  ...{ handleMs: ms, batchMs: ms },
});

export type Calibration = z.infer<typeof calibrationSchema>;
export type Linear = z.infer<typeof linear>;

export function costMs({ ms, msPerByte }: Linear, bytes: number): number {
  return ms + msPerByte * bytes;
}

/** `usual` gives what version 1 did not measure, and how a put divides between main and pool. */
export function fromVersion1(
  { transport, command, ...kept }: z.infer<typeof calibrationV1Schema>,
  usual: Calibration,
): Calibration {
  const [mainMs, poolMs] = [costMs(usual.put, 512), costMs(usual.putPool, 512)];
  const part = (partMs: number): Linear => {
    const share = partMs / (mainMs + poolMs);
    return { ms: share * command.ms, msPerByte: share * command.msPerByte };
  };
  return { ...usual, ...kept, network: transport, put: part(mainMs), putPool: part(poolMs) };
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
