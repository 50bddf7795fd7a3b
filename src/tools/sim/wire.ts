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
  /** Up to when the rate has been used. What was not used since then may leave at once. */
  private usedMs = -Infinity;

  constructor(
    private readonly scheduler: Scheduler,
    public bytesPerMs: number,
    /** The size of its token bucket. */
    private readonly burstBytes = 0,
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
    const { nowMs } = this.scheduler;
    const savedMs = Math.min(nowMs - this.usedMs, this.burstBytes / this.bytesPerMs);
    const takesMs = bytes / this.bytesPerMs - Math.max(0, savedMs);
    this.usedMs = nowMs + takesMs;
    this.scheduler.after(Math.max(0, takesMs), () => {
      for (const { sent } of finished) sent();
      this.turn = ([other, turn] as const).find((next) => this.queues[next].length > 0);
      if (this.turn) this.takeTurn(this.turn);
    });
  }
}
