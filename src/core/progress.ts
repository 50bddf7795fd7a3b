import { defined } from "../formats/assert.js";
import type { Point } from "../formats/entry-hash.js";
import { type Head, type Height, heightAt } from "./rules/head.js";

/** How far execution has come. The stages before it read this, and never call execution. */
export interface Progress {
  /** That of the last whole block. */
  readonly head: Head;
  /** The last executed position of an instance. It moves slot by slot, also within a block. */
  position(instance: number): number;
  /** The height of the block that the ordering instance makes at this position. */
  heightAt(position: number): Height;
}

/** The executor's end of `Progress`. */
export class ProgressTracker implements Progress {
  private positions: number[];

  constructor(public head: Head) {
    this.positions = positionsOf(head.cursors);
  }

  position(instance: number): number {
    return defined(this.positions[instance], "a cursor");
  }

  heightAt(position: number): Height {
    return heightAt(this.head, position);
  }

  move(instance: number, position: number): void {
    this.positions[instance] = position;
  }

  /** Drops what a half-run block has moved. */
  reset(head: Head): void {
    this.head = head;
    this.positions = positionsOf(head.cursors);
  }
}

function positionsOf(cursors: readonly Point[]): number[] {
  return cursors.map(({ position }) => position);
}
