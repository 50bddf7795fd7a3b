/**
 * Times single operations. Times are the process's CPU time, so other load on the machine disturbs them
 * little.
 */
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { cpus } from "node:os";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { connect, createServer, type TLSSocket } from "node:tls";
import type { Crypto, CryptoJob } from "../../../crypto/contract.js";
import { createCrypto } from "../../../crypto/create-crypto.js";
import { dealKeys } from "../../../crypto/deal.js";
import { sha256 } from "../../../crypto/sha256.js";
import { defined } from "../../../formats/assert.js";
import { decode } from "../../../formats/codec.js";
import { PeerMessage } from "../../../formats/generated/peer.js";
import { PEER_FRAME_BYTES_MAX } from "../../../formats/limits.js";
import { createPipe, PipeReader, PipeWriter } from "../../../host/network/pipe.js";
import { Offload, type WorkerKeys } from "../../../host/offload.js";
import { Channel } from "../../../net/channel.js";
import { encodeFrame, PREFIX_BYTES } from "../../../net/frames.js";
import { tlsOptions } from "../../../net/tls.js";
import type { Case } from "../case.js";
import type { Calibration, Linear } from "../model/costs.js";
import { runCase } from "../run-case.js";
import { type Fitted, lineThrough, type Point } from "./fit.js";

const SMALL_BYTES = 32;
const LARGE_BYTES = 100_000;
/** A replica with many peers has few frames for each in a turn of its event loop. A guess. */
const FRAMES_PER_WRITE = 2;
/** How many messages or jobs a loaded replica hands to another thread in one turn. A guess. */
const HANDED_AT_ONCE = 4;
/** The CPU time that one sample of a cheap operation takes. */
const SAMPLE_MS = 100;
const COMBINED_SHARES = [2, 10, 25, 49, 97, 151, 301];
const REPEATS = 3;

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** The median of several samples, after one that warms the compiler up. */
async function median(sample: () => number | Promise<number>): Promise<number> {
  const samples: number[] = [];
  for (let i = 0; i <= REPEATS; i++) samples.push(await sample());
  return samples.slice(1).sort((a, b) => a - b)[REPEATS >> 1] ?? 0;
}

async function line(measure: (bytes: number) => Promise<number>): Promise<Linear> {
  const smallMs = await measure(SMALL_BYTES);
  const { msPerByte } = lineThrough(
    [SMALL_BYTES, smallMs],
    [LARGE_BYTES, await measure(LARGE_BYTES)],
  );
  return { ms: smallMs - msPerByte * SMALL_BYTES, msPerByte };
}

/** A Prepare, which with a small payload is about as large as a vote. */
function messageOf(payloadBytes: number): PeerMessage {
  const [previous, digest, share, attestation] = [32, 32, 96, 64].map((n) => randomBytes(n));
  const header = { view: 0, position: 1000, previous, digest, share, attestation };
  const prepare = { $case: "prepare", value: { header, payload: randomBytes(payloadBytes) } };
  const value = { instance: 1, body: { $case: "hybster", value: { body: prepare } } };
  return { body: { $case: "instance", value } } as PeerMessage;
}

/** CPU time for each frame at each end of a real TLS connection on the loopback interface. */
async function transportMs(bytes: number): Promise<number> {
  const server = createServer(tlsOptions(randomBytes(32))).listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  // The other end is this very process.
  const socket = connect({ host: "127.0.0.1", port, rejectUnauthorized: false });
  const [accepted] = (await once(server, "secureConnection")) as [TLSSocket];
  let settle: { resolve(): void; reject(error: Error): void } | undefined;
  let frames = 0;
  const receiver = {
    onFrame: () => void (++frames % FRAMES_PER_WRITE === 0 && settle?.resolve()),
    onClose: (error: Error) => settle?.reject(error),
  };
  const sender = new Channel(socket, PEER_FRAME_BYTES_MAX, receiver);
  new Channel(accepted, PEER_FRAME_BYTES_MAX, receiver);
  const frame = encodeFrame(PeerMessage, messageOf(bytes));
  try {
    return await median(async () => {
      const [startMs, before] = [cpuMs(), frames];
      while (cpuMs() - startMs < SAMPLE_MS) {
        for (let i = 0; i < FRAMES_PER_WRITE; i++) sender.send(frame);
        await new Promise<void>((resolve, reject) => (settle = { resolve, reject }));
      }
      return (cpuMs() - startMs) / (frames - before) / 2;
    });
  } finally {
    socket.destroy();
    accepted.destroy();
    server.close();
  }
}

/** Half of what a vote takes through both ends of the pipe between two threads. */
async function messageMs(): Promise<number> {
  const [writing, reading] = createPipe();
  const writer = new PipeWriter(writing, () => reader.wake());
  const reader = new PipeReader(reading, { onRecord: () => undefined, onNote: () => undefined });
  const frame = encodeFrame(PeerMessage, messageOf(0));
  const ms = await median(async () => {
    const startMs = cpuMs();
    let frames = 0;
    for (; cpuMs() - startMs < SAMPLE_MS; frames += HANDED_AT_ONCE, await nextTurn()) {
      for (let i = 0; i < HANDED_AT_ONCE; i++)
        writer.write({ kind: 0, subject: 0, first: 0, second: 0 }, frame);
    }
    return (cpuMs() - startMs) / frames / 2;
  });
  reader.close();
  return ms;
}

/** How long the event loop is busy with one job for a real pool, and its answer. */
async function jobMs(crypto: Crypto, keys: WorkerKeys, job: CryptoJob): Promise<number> {
  let fail: (error: unknown) => void = () => undefined;
  const failed = new Promise<never>((_, reject) => (fail = reject));
  const offload = new Offload({ threads: 1, crypto, keys, onFull: () => undefined, onError: fail });
  const run = (): Promise<unknown> => new Promise((done) => offload.run(job, done));
  const measure = async (): Promise<number> => {
    while (offload.threadsReady === 0) await sleep(SAMPLE_MS, undefined, { ref: false });
    return median(async () => {
      const [startMs, before] = [performance.now(), performance.eventLoopUtilization()];
      let jobs = 0;
      for (; performance.now() - startMs < 5 * SAMPLE_MS; jobs += HANDED_AT_ONCE) {
        await Promise.all(Array.from({ length: HANDED_AT_ONCE }, run));
      }
      return performance.eventLoopUtilization(before).active / jobs;
    });
  };
  return Promise.race([measure(), failed]).finally(() => offload.close());
}

/** PBFT's messages for a batch grow with N and its other work does not, so two sizes part them. */
async function handleMs(usual: Calibration): Promise<number> {
  const perBatch = async (replicas: number, measured: number): Promise<Point> => {
    const lab: Case = {
      ...{ protocol: "pbft", replicas, failed: 0, linkMbps: 6000, batch: 1, payloadBytes: 0 },
      regions: ["eastus"],
      clients: replicas,
      plan: { kind: "steady", warmUp: 0, measured },
    };
    let messages = 0;
    const ms = await median(() => {
      const startMs = cpuMs();
      const run = runCase(lab, usual);
      const batches = Number(run.steps["batch"]);
      messages = run.messages / batches;
      return (cpuMs() - startMs) / batches;
    });
    return [messages, ms];
  };
  return lineThrough(await perBatch(7, 50), await perBatch(49, 2)).msPerByte;
}

export async function measurePrimitives(
  usual: Calibration,
  signal: AbortSignal | undefined,
): Promise<Omit<Calibration, keyof Fitted>> {
  const timed = (operation: () => unknown): Promise<number> =>
    median(async () => {
      await nextTurn(undefined, { signal });
      const startMs = cpuMs();
      let calls = 0;
      for (let burst = 1; calls === 0 || cpuMs() - startMs < SAMPLE_MS; burst = 1 + (calls >> 2)) {
        for (let i = 0; i < burst; i++, calls++) operation();
      }
      return (cpuMs() - startMs) / calls;
    });

  const message = randomBytes(150);
  const { publicKeys, secrets: dealt } = dealKeys("pbft", 4);
  const secrets = defined(dealt[0], "a replica's keys").replica;
  const among = (replicas: number): Crypto => {
    const members = Array.from({ length: replicas }, (_, id) => publicKeys.replicas[id % 4]);
    const keys = { ...publicKeys, replicas: members.map((member) => defined(member, "a member")) };
    return createCrypto(keys, secrets);
  };
  const crypto = among(4);
  const signature = crypto.sign(message);
  const share = crypto.signShare("execution", message);

  const combine: Calibration["combine"] = [];
  for (const count of COMBINED_SHARES) {
    // The work depends on which replicas sign, and not on whether their shares belong together.
    const replicas = Math.min(2 * count - 1, 301);
    const combiner = among(replicas);
    const points = Array.from({ length: count }, () =>
      crypto.signShare("execution", randomBytes(8)),
    );
    const ms = await timed(() => {
      const ids = Array.from({ length: replicas }, (_, id) => id);
      while (ids.length > count) ids.splice(Math.floor(Math.random() * ids.length), 1);
      const shares = points.map((point, i) => ({ replica: ids[i] as number, share: point }));
      return defined(combiner.combine("execution", shares), "a combined signature");
    });
    combine.push({ shares: count, ms });
  }

  return {
    machine: `${cpus()[0]?.model.trim() ?? "Unknown CPU"}, Node ${process.versions.node}`,
    signMs: await timed(() => crypto.sign(message)),
    verifyMs: await timed(() => crypto.verifyReplica(0, message, signature)),
    signShareMs: await timed(() => crypto.signShare("execution", message)),
    verifyGroupMs: await timed(() => crypto.verifyShare("execution", 0, message, share)),
    combine,
    hash: await line((bytes) => {
      const data = randomBytes(bytes);
      return timed(() => sha256(data));
    }),
    encode: await line((bytes) => {
      const sample = messageOf(bytes);
      return timed(() => encodeFrame(PeerMessage, sample));
    }),
    decode: await line((bytes) => {
      const body = encodeFrame(PeerMessage, messageOf(bytes)).subarray(PREFIX_BYTES);
      return timed(() => decode(PeerMessage, body));
    }),
    network: await line(transportMs),
    messageMs: await messageMs(),
    jobMs: await jobMs(
      crypto,
      { publicKeys, secrets },
      { kind: "sign-share", key: "execution", message },
    ),
    handleMs: await handleMs(usual),
  };
}
