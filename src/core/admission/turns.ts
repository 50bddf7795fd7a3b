type Name = string | number;

/** Gives a map's entry the last place. */
function toBack<Value>(map: Map<Name, Value>, name: Name): void {
  const value = map.get(name);
  if (value !== undefined && map.delete(name)) map.set(name, value);
}

/** A queue in which groups take turns, and so do the lines within each group. */
export class Turns<Item> {
  private readonly groups = new Map<Name, Map<Name, Set<Item>>>();
  private readonly places = new Map<Item, readonly [group: Name, line: Name]>();

  /** The item whose turn it is. */
  get next(): Item | undefined {
    return this.groups.values().next().value?.values().next().value?.values().next().value;
  }

  has(item: Item): boolean {
    return this.places.has(item);
  }

  /** An item that already waits keeps its place. */
  add(item: Item, group: Name, line: Name): void {
    if (this.places.has(item)) return;
    this.places.set(item, [group, line]);
    const lines = this.groups.get(group) ?? new Map<Name, Set<Item>>();
    this.groups.set(group, lines.set(line, (lines.get(line) ?? new Set()).add(item)));
  }

  /** Removes an item that has had its turn. */
  serve(item: Item): void {
    const place = this.places.get(item);
    this.delete(item);
    const lines = place && this.groups.get(place[0]);
    if (!lines) return;
    toBack(lines, place[1]);
    toBack(this.groups, place[0]);
  }

  delete(item: Item): void {
    const place = this.places.get(item);
    if (!place) return;
    this.places.delete(item);
    const [group, line] = place;
    const lines = this.groups.get(group);
    const items = lines?.get(line);
    if (items?.delete(item) && items.size === 0) lines?.delete(line);
    if (lines?.size === 0) this.groups.delete(group);
  }
}
