/** Where a state stands: the engine's rows that say which blocks and entries made it. */
import { defined } from "../../formats/assert.js";
import { copyBytes, NO_BYTES } from "../../formats/bytes.js";
import { genesisHash, type Point } from "../../formats/entry-hash.js";
import { Checkpoint } from "../../formats/generated/checkpoint.js";
import { CursorRow, ProgressRow } from "../../formats/generated/state.js";
import { instanceCount, needsCheckpoints } from "../../formats/protocols.js";
import type { RuleContext } from "./context.js";
import { firstDigest } from "./digest.js";
import { CHECKPOINT_ROW, cursorRow, PROGRESS_ROW, readRow, type RowReader } from "./rows.js";

/** The number of a block. It is not a position in an instance: `heightAt` leads from one to it. */
export type Height = number & { readonly unit: "height" };

export interface Head extends Readonly<ProgressRow> {
  readonly height: Height;
  /** The last executed entry of each instance. */
  readonly cursors: readonly Point[];
  /** The last checkpoint taken, unsigned. */
  readonly checkpoint: Checkpoint | undefined;
}

export function readHead(context: RuleContext, state: RowReader): Head {
  const cursors = Array.from({ length: instanceCount(context) }, (_, instance) => {
    const row = readRow(state, CursorRow, cursorRow(instance));
    return row
      ? { position: row.position, hash: copyBytes(row.hash) }
      : { position: 0, hash: genesisHash(context, instance) };
  });
  const row = readRow(state, ProgressRow, PROGRESS_ROW);
  return {
    height: (row?.height ?? 0) as Height,
    digest: row ? copyBytes(row.digest) : firstDigest(context.crypto.hash, context.domain),
    sequence: row?.sequence ?? 0,
    logBytes: row?.logBytes ?? 0,
    resultsRoot: copyBytes(row?.resultsRoot ?? NO_BYTES),
    history: copyBytes(row?.history ?? NO_BYTES),
    cursors,
    checkpoint: readRow(state, Checkpoint, CHECKPOINT_ROW),
  };
}

/** How many entries of the ordering instance, which is the last, have been executed. */
export function orderPosition({ cursors }: Head): number {
  return defined(cursors.at(-1), "the order's cursor").position;
}

/**
 * The height of the block that the ordering instance makes at `position`. Each entry makes one
 * block, but a state may have had blocks before the instance's first entry.
 */
export function heightAt(head: Head, position: number): Height {
  return (head.height + position - orderPosition(head)) as Height;
}

/** The checkpoint that the block after `last` takes, if an instance has moved far enough. */
export function dueCheckpoint(
  { protocol, rules }: RuleContext,
  last: Checkpoint | undefined,
  height: Height,
  cursors: readonly Point[],
): Checkpoint | undefined {
  const isDue = ({ position }: Point, instance: number): boolean =>
    position - (last?.positions[instance] ?? 0) >= rules.checkpointInterval;
  if (!needsCheckpoints(protocol) || !cursors.some(isDue)) return undefined;
  return {
    height,
    positions: cursors.map(({ position }) => position),
    hashes: cursors.map(({ hash }) => hash),
    signature: NO_BYTES,
  };
}
