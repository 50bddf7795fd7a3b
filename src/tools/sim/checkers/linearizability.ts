/**
 * Decides whether a history of key-value calls is linearizable, one key at a time, by searching for
 * an order that respects real time (Wing and Gong's search, with Lowe's memory of dead ends).
 * It knows nothing of the simulator: a history recorded from real processes works too.
 */
import { Random } from "../random.js";

export interface Call {
  readonly kind: "get" | "put" | "del" | "incr";
  readonly key: string;
  /** What a put wrote, a get found (undefined if nothing), or an incr by one gave, in decimal. */
  readonly value?: string | undefined;
  /** On one clock for the whole history. Calls that touch at their ends count as overlapping. */
  readonly start: number;
  /** Undefined if the outcome is unknown. Leave out calls that are known not to have run. */
  readonly end?: number | undefined;
}

type State = string | undefined;

/** The states remembered per key. The search gives up, and says so, rather than pass unchecked. */
const STATES_MAX = 4_000_000;
const ILLEGAL = Symbol("illegal");

/** Gives undefined if the history is linearizable from an empty store, or else what is wrong. */
export function checkLinearizable(history: readonly Call[]): string | undefined {
  const byKey = new Map<string, Call[]>();
  for (const call of history) {
    if (call.kind === "get" && call.end === undefined) continue;
    const calls = byKey.get(call.key);
    if (calls) calls.push(call);
    else byKey.set(call.key, [call]);
  }
  for (const [key, calls] of byKey) {
    const stuck = new Search(calls).run();
    if (stuck) return `no order of the calls on "${key}" explains ${JSON.stringify(stuck)}`;
  }
  return undefined;
}

function apply(state: State, call: Call): State | typeof ILLEGAL {
  switch (call.kind) {
    case "get":
      return state === call.value ? state : ILLEGAL;
    case "put":
      return call.value;
    case "del":
      return undefined;
    case "incr": {
      if (state !== undefined && !/^-?\d+$/.test(state)) return ILLEGAL;
      const next = String(BigInt(state ?? 0) + 1n);
      return call.end === undefined || call.value === next ? next : ILLEGAL;
    }
  }
}

/** A call not yet placed, in a list ordered by start. */
interface Node {
  readonly call: Call;
  /** Random words, whose XOR over the placed calls names that set. */
  readonly low: number;
  readonly high: number;
  previous: Node | undefined;
  next: Node | undefined;
}

interface Frame {
  readonly state: State;
  readonly options: Node[];
  tried: number;
}

class Search {
  private readonly answered: Node;
  private readonly unknown: Node;
  private readonly seen = new Set<string>();
  /** For each value that only one put can produce, how many unplaced gets found it. */
  private readonly readers = new Map<State, number>();
  private low = 0;
  private high = 0;

  constructor(calls: Call[]) {
    calls.sort((a, b) => a.start - b.start);
    const random = new Random(calls.length);
    const list = (members: Call[]): Node => {
      const nodes = [calls[0] as Call, ...members].map<Node>((call) => {
        return {
          call,
          low: random.word(),
          high: random.word(),
          previous: undefined,
          next: undefined,
        };
      });
      nodes.forEach((node, i) =>
        Object.assign(node, { previous: nodes[i - 1], next: nodes[i + 1] }),
      );
      return nodes[0] as Node;
    };
    const counted = calls.some(({ kind }) => kind === "incr");
    const found = new Set(calls.filter(({ kind }) => kind === "get").map(({ value }) => value));
    const matters = (call: Call): boolean =>
      counted || call.kind !== "put" || found.has(call.value);
    this.answered = list(calls.filter(({ end }) => end !== undefined));
    this.unknown = list(calls.filter((call) => call.end === undefined && matters(call)));

    if (counted) return;
    const puts = new Map<State, number>();
    for (const { kind, value } of calls) {
      if (kind === "put") puts.set(value, (puts.get(value) ?? 0) + 1);
    }
    for (const { kind, value } of calls) {
      if (kind !== "get" || puts.get(value) !== 1) continue;
      this.readers.set(value, (this.readers.get(value) ?? 0) + 1);
    }
  }

  /** Gives the call at which the longest attempt got stuck, or undefined on success. */
  run(): Call | undefined {
    const frames: Frame[] = [{ state: undefined, options: this.options(undefined), tried: 0 }];
    let deepest = { depth: 0, call: this.answered.next?.call };
    while (this.answered.next) {
      const frame = frames.at(-1);
      if (!frame) return deepest.call;
      const node = frame.options[frame.tried++];
      if (!node) {
        frames.pop();
        const parent = frames.at(-1);
        if (parent) this.toggle(parent.options[parent.tried - 1] as Node, false);
        continue;
      }
      const state = apply(frame.state, node.call) as State;
      this.toggle(node, true);
      const name = `${this.low},${this.high},${state === undefined ? "" : `=${state}`}`;
      if (this.seen.has(name)) {
        this.toggle(node, false);
        continue;
      }
      if (this.seen.add(name).size > STATES_MAX) {
        throw new RangeError(`Too many overlapping calls on "${node.call.key}" to check`);
      }
      frames.push({ state, options: this.options(state), tried: 0 });
      if (frames.length > deepest.depth) deepest = { depth: frames.length, call: this.due() };
    }
    return undefined;
  }

  /** The unplaced call that ended first. Nothing that began after it can come next. */
  private due(): Call | undefined {
    let due: Call | undefined;
    for (let node = this.answered.next; node; node = node.next) {
      if (node.call.start > (due?.end ?? Infinity)) break;
      if ((node.call.end as number) < (due?.end ?? Infinity)) due = node.call;
    }
    return due;
  }

  private options(state: State): Node[] {
    const deadline = this.due()?.end ?? -Infinity;
    const options: Node[] = [];
    for (let node = this.answered.next; node && node.call.start <= deadline; node = node.next) {
      if (apply(state, node.call) === ILLEGAL) continue;
      // A get changes nothing, so it never hurts to place it as early as it fits.
      if (node.call.kind === "get") return [node];
      options.push(node);
    }
    // This value will never come back, and a get still needs it.
    if (this.readers.get(state)) return [];
    options.sort((a, b) => (a.call.end as number) - (b.call.end as number));
    // Of equal calls with unknown outcomes, the earliest can stand for any.
    const offered = new Set<string>();
    for (let node = this.unknown.next; node && node.call.start <= deadline; node = node.next) {
      const { kind, value } = node.call;
      const name = kind === "put" ? `=${value}` : kind;
      if (!offered.has(name) && apply(state, node.call) !== ILLEGAL) options.push(node);
      offered.add(name);
    }
    return options;
  }

  /** Takes a call out of its list, or puts the last one taken back. */
  private toggle(node: Node, place: boolean): void {
    this.low ^= node.low;
    this.high ^= node.high;
    (node.previous as Node).next = place ? node.next : node;
    if (node.next) node.next.previous = place ? node.previous : node;
    const readers = node.call.kind === "get" ? this.readers.get(node.call.value) : undefined;
    if (readers !== undefined) this.readers.set(node.call.value, readers + (place ? -1 : 1));
  }
}
