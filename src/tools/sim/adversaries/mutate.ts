/** Makes a message wrong in one field, while keeping it fit for the encoder. */
import type { Random } from "../random.js";
import { cloneMessage } from "./behaviour.js";

type Holder = Record<string | number, unknown>;
type Place = readonly [holder: Holder, name: string | number, field: string];

/** Only these 64-bit fields get values that a 32-bit field could not hold. */
const WIDE = /view|position|height|step|committed|low|first|acknowledged|openedAt/i;

function collect(holder: Holder, field: string, places: Place[]): void {
  for (const [key, value] of Object.entries(holder)) {
    if (key === "$case" || value === undefined) continue;
    const inList = Array.isArray(holder);
    const name = inList || key === "value" ? field : key;
    const isObject = typeof value === "object" && !(value instanceof Uint8Array);
    // The encoder needs the items of a list, and the value of a union, to be there.
    const needed = isObject && !Array.isArray(value) && (inList || key === "value");
    if (!needed) places.push([holder, key, name]);
    if (isObject) collect(value as Holder, name, places);
  }
}

function wrongNumber(random: Random, value: number, field: string): number {
  const wide = WIDE.test(field);
  const near = [0, 1, value + 1, value + 1, value - 1, value + 2, value + random.below(40)];
  const far = wide ? [2 ** 32, 2 ** 48 - 1, 2 ** 48, Number.MAX_SAFE_INTEGER] : [512, 2 ** 31 - 1];
  const chosen = random.pick(random.chance(0.7) ? near : far);
  return Math.min(Math.max(0, chosen), wide ? Number.MAX_SAFE_INTEGER : 2 ** 31 - 1);
}

export function wrongBytes(random: Random, value: Uint8Array): Uint8Array {
  const roll = random.fraction();
  if (roll < 0.15) return new Uint8Array(0);
  if (roll < 0.3) return value.subarray(0, random.below(value.length));
  if (roll < 0.45 || value.length === 0)
    return Buffer.concat([value, random.bytes(random.int(1, 40))]);
  const copy = new Uint8Array(value);
  const at = random.below(copy.length);
  copy[at] = (copy[at] ?? 0) ^ (1 << random.below(8));
  return copy;
}

function wrongList(random: Random, list: readonly unknown[]): unknown[] {
  if (list.length === 0) return [];
  return random.pick([
    () => [],
    () => list.slice(1),
    () => list.slice(0, -1),
    () => [...list, random.pick(list)],
    () => random.shuffled(list),
    () => list.map(() => list[0]),
    () => Array.from({ length: 70 }, () => random.pick(list)),
  ])();
}

export function mutate<T>(random: Random, message: T): T {
  const copy = cloneMessage(message);
  const places: Place[] = [];
  collect(copy as Holder, "", places);
  if (places.length === 0) return copy;
  const [holder, name, field] = random.pick(places);
  const value = holder[name];
  if (typeof value === "number") holder[name] = wrongNumber(random, value, field);
  else if (typeof value === "boolean") holder[name] = !value;
  else if (typeof value === "string") holder[name] = `${value}?`;
  else if (value instanceof Uint8Array) holder[name] = wrongBytes(random, value);
  else holder[name] = Array.isArray(value) ? wrongList(random, value) : undefined;
  return copy;
}
