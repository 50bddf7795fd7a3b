import { encode } from "../../wire/codec.js";
import { CursorRow } from "../../wire/generated/state.js";
import { defined } from "../assert.js";
import { copyBytes } from "../bytes.js";
import type { Env } from "../env.js";
import { genesisHash, type Point } from "../instances/chain.js";
import { cursorRow, readRow } from "./rows.js";
import type { Stage } from "./stage.js";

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
  flush(stage: Stage): number[] {
    const moved = [...this.moved];
    this.moved.clear();
    for (const instance of moved)
      stage.set(cursorRow(instance), encode(CursorRow, this.at(instance)));
    return moved;
  }
}
