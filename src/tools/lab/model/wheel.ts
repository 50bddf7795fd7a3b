/** Events less than this apart may run in the order they were added. Their times stay exact. */
const SLOT_MS = 0.02;
const SLOTS = 2 ** 17;
const NONE = -1;

export type Dispatch<Item> = (atMs: number, to: number, from: number, item: Item) => void;

/**
 * A timing wheel over flat arrays. A large case has a million messages in flight, at which the fault
 * simulator's heap of closures would take longer than the protocols themselves.
 */
export class Wheel<Item> {
  private tick = 0;
  private stopped = false;
  private free = NONE;
  private readonly heads = new Int32Array(SLOTS).fill(NONE);
  private readonly tails = new Int32Array(SLOTS);
  private times = new Float64Array(1024);
  /** Three numbers for each event: the next in its list, `to` and `from`. */
  private fields = new Int32Array(3 * 1024);
  private readonly items: (Item | undefined)[] = [];

  constructor(private readonly dispatch: Dispatch<Item>) {}

  get nowMs(): number {
    return this.tick * SLOT_MS;
  }

  add(atMs: number, to: number, from: number, item: Item): void {
    let event = this.free;
    if (event === NONE) {
      event = this.items.length;
      if (event === this.times.length) this.grow();
    } else {
      this.free = this.fields[3 * event] as number;
    }
    this.items[event] = item;
    this.times[event] = atMs;
    this.fields[3 * event + 1] = to;
    this.fields[3 * event + 2] = from;
    this.append(Math.max(Math.floor(atMs / SLOT_MS), this.tick) % SLOTS, event);
  }

  /** Ends `run` after the events of the present slot. */
  stop(): void {
    this.stopped = true;
  }

  run(untilMs: number): void {
    this.stopped = false;
    for (; this.tick * SLOT_MS < untilMs && !this.stopped; this.tick++) {
      if (this.heads[this.tick % SLOTS] !== NONE) this.drain(this.tick % SLOTS);
    }
  }

  private drain(slot: number): void {
    let later: number[] | undefined;
    for (
      let event = this.heads[slot] as number;
      event !== NONE;
      event = this.heads[slot] as number
    ) {
      const { fields } = this;
      this.heads[slot] = fields[3 * event] as number;
      const atMs = this.times[event] as number;
      if (Math.floor(atMs / SLOT_MS) > this.tick) {
        (later ??= []).push(event);
        continue;
      }
      const item = this.items[event] as Item;
      this.items[event] = undefined;
      fields[3 * event] = this.free;
      this.free = event;
      this.dispatch(atMs, fields[3 * event + 1] as number, fields[3 * event + 2] as number, item);
    }
    if (later) for (const event of later) this.append(slot, event);
  }

  private append(slot: number, event: number): void {
    this.fields[3 * event] = NONE;
    if (this.heads[slot] === NONE) this.heads[slot] = event;
    else this.fields[3 * (this.tails[slot] as number)] = event;
    this.tails[slot] = event;
  }

  private grow(): void {
    const { times, fields } = this;
    this.times = new Float64Array(2 * times.length);
    this.times.set(times);
    this.fields = new Int32Array(2 * fields.length);
    this.fields.set(fields);
  }
}
