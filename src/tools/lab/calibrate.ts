/**
 * Measures the model's costs on this machine, with the code that ships. Times are the process's CPU
 * time, so other load on the machine disturbs them little.
 */
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { cpus } from "node:os";
import { connect, createServer, type TLSSocket } from "node:tls";
import { kvApp } from "../../apps/kv/app.js";
import { createCrypto } from "../../crypto/create-crypto.js";
import { dealKeys } from "../../crypto/deal.js";
import { sha256 } from "../../crypto/sha256.js";
import { defined } from "../../formats/assert.js";
import { decode } from "../../formats/codec.js";
import { PeerMessage } from "../../formats/generated/peer.js";
import { PEER_FRAME_BYTES_MAX } from "../../formats/limits.js";
import { Channel } from "../../net/channel.js";
import { encodeFrame, PREFIX_BYTES } from "../../net/frames.js";
import { tlsOptions } from "../../net/tls.js";
import type { Case } from "./case.js";
import type { Calibration, Linear } from "./model/costs.js";
import { KEY_BYTES, putCommand, type Workload } from "./model/workload.js";
import { runCase } from "./run-case.js";

const SMALL_BYTES = 32;
const LARGE_BYTES = 100_000;
/** A loaded replica has several frames for a peer in each turn of its event loop. A guess. */
const FRAMES_PER_WRITE = 8;
const COMBINED_SHARES = [2, 10, 25, 49, 97, 151, 301];
const REPEATS = 3;

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function rounded(value: number): number {
  return Number(Math.max(0, value).toPrecision(3));
}

/** The median of several samples, after one that warms the compiler up. */
async function median(sample: () => number | Promise<number>): Promise<number> {
  const samples: number[] = [];
  for (let i = 0; i <= REPEATS; i++) samples.push(await sample());
  return rounded(samples.slice(1).sort((a, b) => a - b)[REPEATS >> 1] ?? 0);
}

async function line(
  measure: (bytes: number) => Promise<number>,
  [small, large] = [SMALL_BYTES, LARGE_BYTES],
): Promise<Linear> {
  const [smallMs, largeMs] = [await measure(small), await measure(large)];
  const msPerByte = rounded((largeMs - smallMs) / (large - small));
  return { ms: rounded(smallMs - msPerByte * small), msPerByte };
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
async function transportMs(bytes: number, sampleMs: number): Promise<number> {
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
      while (cpuMs() - startMs < sampleMs) {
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

/** Real puts under distinct keys, run by the real store. */
function realWorkload(batch: number, payloadBytes: number, onRun: () => void): Workload {
  const pool = Array.from({ length: 16 }, () =>
    Array.from({ length: batch }, () =>
      putCommand(randomBytes(KEY_BYTES), randomBytes(payloadBytes)),
    ),
  );
  let requests = 0;
  return {
    commands: () => pool[requests++ % pool.length] ?? [],
    appOn: () => ({
      ...kvApp,
      execute(command, context) {
        onRun();
        return kvApp.execute(command, context);
      },
    }),
    trueBytes: ({ length }) => length,
    replyExtraBytes: 0,
  };
}

/** A small cluster in one region, in which time goes to the core and hardly to idle ticks. */
function localCase(protocol: Case["protocol"], replicas: number, measured: number): Case {
  const plan = { kind: "steady", warmUp: 0, measured } as const;
  const load = { batch: 1, payloadBytes: 0, clients: replicas };
  return { protocol, replicas, failed: 0, regions: ["eastus"], linkMbps: 6000, ...load, plan };
}

/** PBFT's messages for a batch grow with N and its other work does not, so two sizes part them. */
async function coreCosts(
  start: Calibration,
  rounds: number,
): Promise<Pick<Calibration, "handleMs" | "batchMs">> {
  const perBatch = async (
    replicas: number,
    measured: number,
  ): Promise<{ ms: number; messages: number }> => {
    let messages = 0;
    const ms = await median(() => {
      let batches = 0;
      const workload = realWorkload(1, 0, () => batches++);
      const startMs = cpuMs();
      const run = runCase(localCase("pbft", replicas, measured), start, { workload, hash: sha256 });
      messages = run.messages / batches;
      return (cpuMs() - startMs) / batches;
    });
    return { ms, messages };
  };
  const large = await perBatch(49, Math.ceil(rounds / 5));
  const small = await perBatch(7, 5 * rounds);
  const handleMs = rounded((large.ms - small.ms) / (large.messages - small.messages));
  return { handleMs, batchMs: rounded(small.ms - handleMs * small.messages) };
}

/** `sampleMs` is the CPU time that one sample of a cheap operation takes. */
export async function calibrate(start: Calibration, sampleMs = 50): Promise<Calibration> {
  const timed = (operation: () => unknown): Promise<number> =>
    median(() => {
      const startMs = cpuMs();
      let calls = 0;
      for (let burst = 1; calls === 0 || cpuMs() - startMs < sampleMs; burst = 1 + (calls >> 2)) {
        for (let i = 0; i < burst; i++, calls++) operation();
      }
      return (cpuMs() - startMs) / calls;
    });

  const message = randomBytes(150);
  const signers = (replicas: number): ReturnType<typeof createCrypto>[] => {
    const { publicKeys, secrets } = dealKeys("pbft", 4);
    const members = Array.from({ length: replicas }, (_, id) => publicKeys.replicas[id % 4]);
    const keys = { ...publicKeys, replicas: members.map((member) => defined(member, "a member")) };
    return secrets.map(({ replica }) => createCrypto(keys, replica));
  };
  const crypto = defined(signers(4)[0], "a replica's keys");
  const signature = crypto.sign(message);
  const share = crypto.signShare("execution", message);

  const combine: Calibration["combine"] = [];
  for (const count of COMBINED_SHARES) {
    // The work depends on which replicas sign, and not on whether their shares belong together.
    const replicas = Math.min(2 * count - 1, 301);
    const combiner = defined(signers(replicas)[0], "a replica's keys");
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

  const rounds = Math.ceil(sampleMs / 5);
  const commandMs = (payloadBytes: number): Promise<number> =>
    median(() => {
      const cost = (batch: number): { ms: number; commands: number } => {
        let commands = 0;
        const workload = realWorkload(batch, payloadBytes, () => commands++);
        const startMs = cpuMs();
        runCase(localCase("pbft", 7, Math.ceil(rounds / 2)), start, { workload, hash: sha256 });
        return { ms: cpuMs() - startMs, commands };
      };
      const [few, many] = [cost(1), cost(400)];
      return (many.ms - few.ms) / (many.commands - few.commands);
    });

  return {
    ...start,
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
    network: await line((bytes) => transportMs(bytes, sampleMs)),
    ...(await coreCosts(start, rounds)),
    put: await line(commandMs, [SMALL_BYTES, 1024]),
  };
}
