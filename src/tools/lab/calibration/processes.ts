/** Runs three real replicas with threads under a few loads, each of which one cost dominates. */
import { withLocalCluster } from "../../bench/local-cluster.js";
import { measure, measureSinglePuts } from "../../bench/measure.js";
import { limberingUp, ThreadMeter, withThreads } from "../../bench/threads.js";

/** A network thread, a signer and one worker. More workers would share the same work. */
const THREADS = 3;

interface Load {
  readonly clients: number;
  readonly inFlight: number;
  readonly valueBytes: number;
  readonly batchCommands?: number;
}

export const LOADS = {
  bulk: { clients: 12, inFlight: 16_384, valueBytes: 512 },
  smallValues: { clients: 12, inFlight: 16_384, valueBytes: 32 },
  /** Each put is a request, and all go to replica 0. */
  requests: { clients: 64, inFlight: 4096, valueBytes: 512 },
  batches: { clients: 96, inFlight: 96, valueBytes: 512, batchCommands: 1 },
  blocks: { clients: 1, inFlight: 1, valueBytes: 512 },
} satisfies Record<string, Load>;

export type LoadName = keyof typeof LOADS;

/** Each figure is for one put. */
export interface Observed {
  /** By replica. */
  readonly mainMs: readonly number[];
  readonly othersMs: readonly number[];
  readonly batches: number;
  readonly blocks: number;
}

export function observe(name: LoadName, seconds: number, signal?: AbortSignal): Promise<Observed> {
  const { batchCommands, ...load }: Load = LOADS[name];
  const tuning = batchCommands === undefined ? {} : { batchCommands };
  return withLocalCluster({ signal, tuning, prepare: withThreads(THREADS) }, async (cluster) => {
    const { statusAddresses } = cluster;
    await measure(cluster, limberingUp(seconds));
    const meter = new ThreadMeter(statusAddresses.map((_, id) => cluster.pid(id)));
    const timing = { warmUpSeconds: seconds, seconds, onEdge: meter.onEdge };
    const homes = name === "requests" ? 1 : statusAddresses.length;
    const drive = name === "requests" ? measureSinglePuts : measure;
    const { writes, writesPerSecond, replicas } = await drive(cluster, {
      ...load,
      ...timing,
      homes,
    });
    const uses = meter.per(writes);
    const blocks = (replicas[0]?.blocksPerSecond ?? NaN) / writesPerSecond;
    const proposals = replicas.reduce((sum, one) => sum + (one.proposalsPerSecond ?? NaN), 0);
    if (!(blocks > 0 && proposals > 0)) throw new Error("A replica's metrics could not be read");
    return {
      mainMs: uses.map(({ mainUs }) => mainUs / 1000),
      othersMs: uses.map(({ othersUs }) => othersUs / 1000),
      // One proposal of each block is the primary's.
      batches: proposals / writesPerSecond - blocks,
      blocks,
    };
  });
}
