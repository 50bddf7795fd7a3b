interface Task {
  readonly atMs: number;
  readonly order: number;
  readonly run: () => void;
}

function precedes(a: Task, b: Task): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);
}

/** Simulated time. Tasks run by their time and, at equal times, in the order they were added. */
export class Scheduler {
  nowMs = 0;
  /** Tasks run so far. */
  steps = 0;
  private added = 0;
  private readonly heap: Task[] = [];

  /** When the next task is due, or Infinity. */
  get nextMs(): number {
    return this.heap[0]?.atMs ?? Infinity;
  }

  get pending(): number {
    return this.heap.length;
  }

  after(delayMs: number, run: () => void): void {
    this.at(this.nowMs + delayMs, run);
  }

  at(atMs: number, run: () => void): void {
    const { heap } = this;
    const task = { atMs: atMs > this.nowMs ? atMs : this.nowMs, order: this.added++, run };
    let hole = heap.length;
    while (hole > 0) {
      const parent = heap[(hole - 1) >> 1] as Task;
      if (!precedes(task, parent)) break;
      heap[hole] = parent;
      hole = (hole - 1) >> 1;
    }
    heap[hole] = task;
  }

  /** Runs the next task. False if there is none. */
  step(): boolean {
    const { heap } = this;
    const task = heap[0];
    if (task === undefined) return false;
    const last = heap.pop() as Task;
    if (heap.length > 0) {
      let hole = 0;
      for (let child = 1; child < heap.length; child = 2 * hole + 1) {
        const right = heap[child + 1];
        if (right !== undefined && precedes(right, heap[child] as Task)) child++;
        if (!precedes(heap[child] as Task, last)) break;
        heap[hole] = heap[child] as Task;
        hole = child;
      }
      heap[hole] = last;
    }
    this.nowMs = task.atMs;
    this.steps++;
    task.run();
    return true;
  }

  /** Runs every task due by `endMs`, and moves the clock there. */
  runUntil(endMs: number): void {
    while (this.nextMs <= endMs && this.step());
    this.nowMs = Math.max(this.nowMs, endMs);
  }
}
