/** A client's key, and which of its connections, where that is known. */
export interface Holder {
  readonly key: string;
  readonly connection: number;
}

/**
 * "fixed" cannot be given up. "due" is on its way to being served, so its size alone is not held
 * against its owner: a large request must get through too. "idle" waits for something else.
 */
export type Standing = "fixed" | "due" | "idle";

class Usage {
  held = 0;
  /** What it has held and had served lately. */
  served = 0;

  get rank(): number {
    return this.held + this.served;
  }
}

class ConnectionUsage<Item> extends Usage {
  readonly items = new Set<Item>();
}

class KeyUsage<Item> extends Usage {
  readonly connections = new Map<number, ConnectionUsage<Item>>();
}

interface Entry<Item> {
  readonly holder: Holder;
  readonly amount: number;
  readonly key: KeyUsage<Item>;
  readonly connection: ConnectionUsage<Item>;
}

interface Candidate<Item> {
  readonly item: Item;
  /** The part of its owner's rank that is not held against it. */
  readonly excused: number;
  readonly rank: number;
}

/** One gives way to another only if it has used this many times as much. Less would be churn. */
const MARGIN = 2;
/** Past use is halved whenever this many times the present total has been served. */
const HALVING_TURNOVERS = 4;
/** Past use is forgotten at this part of an item. */
const FORGOTTEN = 1 / 16;

/**
 * Accounts for a bounded space by key, and says who should give way when it is full: the key that
 * has used most, and within a key the connection. No fixed allowance per key could both bound the
 * total and serve any number of keys.
 */
export class Shares<Item> {
  total = 0;
  private readonly keys = new Map<string, KeyUsage<Item>>();
  private readonly entries = new Map<Item, Entry<Item>>();
  private servedSinceHalving = 0;

  constructor(private readonly standingOf: (item: Item) => Standing = () => "due") {}

  has(item: Item): boolean {
    return this.entries.has(item);
  }

  ofKey(key: string): number {
    return this.keys.get(key)?.held ?? 0;
  }

  ofConnection({ key, connection }: Holder): number {
    return this.keys.get(key)?.connections.get(connection)?.held ?? 0;
  }

  add(item: Item, holder: Holder, amount: number): void {
    const key = this.keys.get(holder.key) ?? new KeyUsage<Item>();
    const connection = key.connections.get(holder.connection) ?? new ConnectionUsage<Item>();
    this.keys.set(holder.key, key);
    key.connections.set(holder.connection, connection);
    connection.items.add(item);
    this.entries.set(item, { holder, amount, key, connection });
    for (const usage of [key, connection]) usage.held += amount;
    this.total += amount;
  }

  /** An item that was not `served` leaves no mark on its owner. */
  delete(item: Item, served: boolean): void {
    const entry = this.entries.get(item);
    if (!entry) return;
    const { holder, amount, key, connection } = entry;
    this.entries.delete(item);
    connection.items.delete(item);
    this.total -= amount;
    for (const usage of [key, connection]) {
      usage.held -= amount;
      if (served) usage.served += amount;
    }
    if (connection.rank === 0) key.connections.delete(holder.connection);
    if (key.connections.size === 0) this.keys.delete(holder.key);
    if (!served) return;
    this.servedSinceHalving += amount;
    if (this.servedSinceHalving >= HALVING_TURNOVERS * this.total) this.halve(amount * FORGOTTEN);
  }

  /** What should make room for this holder, if anyone has used much more. */
  victimFor({ key, connection }: Holder): Item | undefined {
    const own = this.keys.get(key);
    const other = this.amongKeys(MARGIN * (own?.rank ?? 0));
    if (other || !own) return other?.item;
    return this.within(own, MARGIN * (own.connections.get(connection)?.rank ?? 0))?.item;
  }

  /** What should go when the space shrinks. */
  surplus(): Item | undefined {
    let best: { item: Item; rank: number } | undefined;
    for (const key of this.keys.values()) {
      const found = key.rank > (best?.rank ?? 0) ? this.within(key, -1) : undefined;
      if (found) best = { item: found.item, rank: key.rank };
    }
    return best?.item;
  }

  private amongKeys(rankAbove: number): Candidate<Item> | undefined {
    let best: Candidate<Item> | undefined;
    for (const key of this.keys.values()) {
      const toBeat = best?.rank ?? rankAbove;
      const found = key.rank > toBeat ? this.within(key, -1) : undefined;
      if (found && key.rank - found.excused > toBeat)
        best = { ...found, rank: key.rank - found.excused };
    }
    return best;
  }

  /** The newest item goes, because a session's requests run in order. */
  private within(key: KeyUsage<Item>, rankAbove: number): Candidate<Item> | undefined {
    let best: Candidate<Item> | undefined;
    for (const { rank, items } of key.connections.values()) {
      const toBeat = best?.rank ?? rankAbove;
      if (rank <= toBeat) continue;
      const item = [...items].findLast((held) => this.standingOf(held) !== "fixed");
      if (item === undefined) continue;
      const excused = this.standingOf(item) === "due" ? (this.entries.get(item)?.amount ?? 0) : 0;
      if (rank - excused > toBeat) best = { item, excused, rank: rank - excused };
    }
    return best;
  }

  private halve(forgotten: number): void {
    this.servedSinceHalving = 0;
    for (const [name, key] of this.keys) {
      key.served /= 2;
      for (const [id, connection] of key.connections) {
        connection.served /= 2;
        if (connection.held === 0 && connection.served < forgotten) key.connections.delete(id);
      }
      if (key.connections.size === 0) this.keys.delete(name);
    }
  }
}
