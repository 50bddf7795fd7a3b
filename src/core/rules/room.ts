import type { RuleContext } from "./context.js";
import type { WriteSet } from "./write-set.js";

/** Whether a block's results and writes have filled it. */
export class Room {
  /**
   * The instance whose requests run now, the write set's bytes that are not its, and the others'
   * own.
   */
  private instance = -1;
  private othersBytes = 0;
  private readonly spentBytes = new Map<number, number>();

  constructor(
    private readonly context: RuleContext,
    private readonly writeSet: WriteSet,
  ) {}

  /** The requests that follow came through this instance. */
  turnTo(instance: number): void {
    this.spentBytes.set(this.instance, this.writeSet.bytes - this.othersBytes);
    this.othersBytes = this.writeSet.bytes - (this.spentBytes.get(instance) ?? 0);
    this.instance = instance;
  }

  /** Each instance has a share even of a full block. Otherwise the first could shut out the rest. */
  get full(): boolean {
    const { bytes } = this.writeSet;
    const { blockBytesShared, blockBytesMax } = this.context.constants;
    if (bytes < blockBytesShared) return false;
    const hadShare = (bytes - this.othersBytes) * this.context.replicas >= blockBytesShared;
    return hadShare || bytes >= blockBytesMax;
  }
}
