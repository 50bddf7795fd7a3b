import { defined } from "../formats/assert.js";
import { copyBytes } from "../formats/bytes.js";
import { encode } from "../formats/codec.js";
import { CursorRow } from "../formats/generated/state.js";
import { genesisHash, type Point } from "./chain.js";
import type { Env } from "./env.js";
import { cursorRow, readRow } from "./rules/rows.js";
import type { WriteSet } from "./rules/write-set.js";

/** The last executed entry of each instance. It moves slot by slot, also within a block. */
export class Cursors {
  private points: Point[] = [];
  private readonly moved = new Set<number>();

  constructor(
    private readonly env: Env,
    private readonly instances: number,
  ) {
    this.load();
  }

  load(): void {
    this.moved.clear();
    this.points = Array.from({ length: this.instances }, (_, instance) => {
      const row = readRow(this.env.state, CursorRow, cursorRow(instance));
      return {
        position: row?.position ?? 0,
        hash: row ? copyBytes(row.hash) : genesisHash(this.env, instance),
      };
    });
  }

  all(): Point[] {
    return [...this.points];
  }

  at(instance: number): Point {
    return defined(this.points[instance], "a cursor");
  }

  position(instance: number): number {
    return this.at(instance).position;
  }

  move(instance: number, point: Point): void {
    this.points[instance] = point;
    this.moved.add(instance);
  }

  /** Writes the cursors that the block moved, and tells which they were. */
  flush(writeSet: WriteSet): number[] {
    const moved = [...this.moved];
    this.moved.clear();
    for (const instance of moved)
      writeSet.set(cursorRow(instance), encode(CursorRow, this.at(instance)));
    return moved;
  }
}
