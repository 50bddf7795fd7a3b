/** The two ways in which a state becomes a snapshot's chunks. */
import { MIB } from "../../formats/limits.js";
import type { Env } from "../env.js";
import { CHUNKS_MAX, listSegments, type SnapshotContents } from "../rules/manifest.js";
import { KEYS_END, type StateLog, type StateView } from "../snapshot-store.js";

const PAGE = { end: KEYS_END, rowsMax: 8192, bytesMax: 2 * MIB };
/** The next page is read while at most this many chunks are on their way to the disk. */
const WRITES_MAX = 4;

type SourceEnv = Env<"crypto" | "snapshots">;

/** The state at one height. */
export interface Source {
  /** The chunks that it needs so far. */
  readonly chunks: readonly Uint8Array[];
  /** Puts the chunks on the disk. Gives nothing if they are too many, or no longer `wanted`. */
  write(wanted: () => boolean, done: (contents: SnapshotContents | undefined) => void): void;
  /** In place of `write`. */
  discard(): void;
}

/** Gives the state as it is at the call, once that is durable. */
export function capture(env: SourceEnv, done: (source: Source) => void): void {
  const { state, log } = env.snapshots;
  if (!log) return state.freeze((view) => done(rowSource(env, view)));
  const source = segmentSource(env, log);
  state.flush(() => done(source));
}

/** Version 2: all but the two tails are chunks already. */
function segmentSource({ crypto, snapshots }: SourceEnv, log: StateLog): Source {
  const { tails, ...contents } = listSegments(crypto.hash, log.contents());
  return {
    chunks: contents.chunks,
    discard: () => undefined,
    write(wanted, done) {
      let left = tails.length + 1;
      const step = (): void => {
        if (--left > 0) return;
        done(wanted() && contents.chunks.length <= CHUNKS_MAX ? contents : undefined);
      };
      for (const { hash, data } of tails) snapshots.writeChunk(hash, data, step);
      step();
    },
  };
}

/** Version 1: every row is read, and written again. */
function rowSource({ blockRules, crypto, snapshots }: SourceEnv, view: StateView): Source {
  const chunks: Uint8Array[] = [];
  return {
    chunks,
    discard: () => view.close(),
    write(isWanted, done) {
      let start: string | undefined = "";
      let scanning = false;
      let writes = 0;

      const cutter = blockRules.chunkCutter((chunk) => {
        const hash = crypto.hash(chunk);
        chunks.push(hash);
        writes++;
        snapshots.writeChunk(hash, chunk, () => {
          writes--;
          step();
        });
      });

      const step = (): void => {
        if (scanning || writes > WRITES_MAX) return;
        const wanted = isWanted() && chunks.length <= CHUNKS_MAX;
        if (wanted && start !== undefined) {
          scanning = true;
          view.scan({ start, ...PAGE }, (rows, more) => {
            scanning = false;
            for (const row of rows) cutter.add(row);
            const last = rows.at(-1);
            start = more && last ? `${last[0]}\0` : undefined;
            if (!more) cutter.cut();
            step();
          });
        } else if (writes === 0) {
          view.close();
          done(wanted ? { bytes: cutter.bytes, chunks, streams: [] } : undefined);
        }
      };
      step();
    },
  };
}
