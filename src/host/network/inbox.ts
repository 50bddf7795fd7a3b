/** What one party has sent, from when it reaches the main thread until that party's turn. */
import type { Inlet, RangeDigest } from "../../net/inlet.js";
import { Share, type Turns } from "../../net/turns.js";
import { kept } from "./pipe.js";
import type { WindowSize } from "./window.js";

/** Where frames come from: a peer, or one of a key's connections. */
export interface Source {
  readonly inlet: Inlet;
  /** Makes room in the party's window. */
  tell(framesTaken: number): void;
}

interface Letter {
  readonly source: Source;
  readonly frame: Buffer;
  readonly known: RangeDigest | undefined;
}

/** The party's window bounds its frames here. Events about its links keep their place among them. */
export class Inbox {
  private readonly share: Share;
  private readonly queue: (Letter | (() => void))[] = [];
  private untoldFrames = 0;
  private untoldBytes = 0;

  constructor(
    turns: Turns,
    private readonly window: WindowSize,
    private readonly gate: { readonly shut: boolean },
  ) {
    this.share = new Share(turns);
  }

  /** `frame` is the body of a record. */
  addFrame(source: Source, frame: Buffer, known: RangeDigest | undefined): void {
    if (this.queue.length === 0 && !this.gate.shut && !this.share.spent) {
      return this.deliver(source, frame, known);
    }
    if (this.queue.push({ source, frame: kept(frame), known }) === 1) this.wake();
  }

  addEvent(event: () => void): void {
    if (this.queue.length === 0) event();
    else this.queue.push(event);
  }

  /** To be called when the gate opens. */
  wake(): void {
    if (this.queue.length > 0 && !this.gate.shut) this.share.wait(this.takeTurn);
  }

  /** Tells of every frame that has been taken. */
  settle(source: Source): void {
    if (this.untoldFrames > 0) source.tell(this.untoldFrames);
    this.untoldFrames = this.untoldBytes = 0;
  }

  private readonly takeTurn = (): void => {
    const { queue } = this;
    for (let next; !this.gate.shut && (next = queue[0]);) {
      if (typeof next !== "function" && this.share.spent) return this.wake();
      queue.shift();
      if (typeof next === "function") next();
      else this.deliver(next.source, next.frame, next.known);
    }
  };

  private deliver(source: Source, frame: Buffer, known: RangeDigest | undefined): void {
    const { untold } = this.window;
    this.untoldBytes += frame.length;
    if (++this.untoldFrames > untold.frames || this.untoldBytes > untold.bytes) this.settle(source);
    this.share.turns.run(this.share, () => source.inlet.take(frame, known));
  }
}
