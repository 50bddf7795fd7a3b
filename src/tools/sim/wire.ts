import type { TrafficClass } from "../../net/peer-link.js";
import type { Scheduler } from "./scheduler.js";

interface Frame {
  leftBytes: number;
  readonly sent: () => void;
}

/** A connection's turn is this much, or what the wire carries in a millisecond. */
const TURN_BYTES_MIN = 4096;

/** One direction of a link that has a rate. Its two connections take turns, as TCP flows do. */
export class Wire {
  private readonly queues: Record<TrafficClass, Frame[]> = { control: [], bulk: [] };
  private turn: TrafficClass | undefined;

  constructor(
    private readonly scheduler: Scheduler,
    public bytesPerMs: number,
  ) {}

  /** Calls `sent` when the frame's last byte has left. */
  send(bytes: number, trafficClass: TrafficClass, sent: () => void): void {
    this.queues[trafficClass].push({ leftBytes: bytes, sent });
    if (!this.turn) this.takeTurn(trafficClass);
  }

  private takeTurn(turn: TrafficClass): void {
    const other = turn === "bulk" ? "control" : "bulk";
    const queue = this.queues[turn];
    const finished: Frame[] = [];
    const turnBytes = Math.max(TURN_BYTES_MIN, this.bytesPerMs);
    let bytes = 0;
    for (let frame; bytes < turnBytes && (frame = queue[0]);) {
      const part = Math.min(frame.leftBytes, turnBytes - bytes);
      bytes += part;
      if ((frame.leftBytes -= part) <= 0) finished.push(queue.shift() as Frame);
    }
    this.turn = turn;
    this.scheduler.after(bytes / this.bytesPerMs, () => {
      for (const { sent } of finished) sent();
      this.turn = ([other, turn] as const).find((next) => this.queues[next].length > 0);
      if (this.turn) this.takeTurn(this.turn);
    });
  }
}
