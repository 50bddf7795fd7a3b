/**
 * The places of the rows that are not inline, in memory. Every write must learn what it replaces, and asking
 * LevelDB would cost about as much as all the rest of the write. Keys and places lie outside the
 * JavaScript heap, which could not hold millions of them cheaply.
 */
import { RecordReader } from "../../../core/rules/records.js";
import { KIB, MIB } from "../../../formats/limits.js";
import { PLACE_BYTES } from "./places.js";

/** An entry is the key's length (2), the place and the key, in whole units. */
const KEY_AT = 2 + PLACE_BYTES;
const UNIT_BYTES = 8;
const PAGE_BITS = 13;
const PAGE_UNITS = 2 ** PAGE_BITS;
const PAGE_BYTES = PAGE_UNITS * UNIT_BYTES;
/** A slot is a key's hash and its entry's address, which is 0 if the slot is free. */
const SLOT_BYTES = 8;
const SLOTS_MIN = KIB;
const LOAD_MAX = 0.75;
/** No key lies further than this from its slot, so keys that are made to collide only miss. */
const PROBES_MAX = 512;
/** A smaller table stays in the processor's cache. */
const CACHED_BYTES_MAX = MIB;

/** About three million keys of 20 bytes. */
export const KEY_CACHE_BYTES = 160 * MIB;

/** Has room for any key. */
const spelled = Buffer.alloc(2 ** 16);

function unitsFor(keyLength: number): number {
  return Math.ceil((KEY_AT + keyLength) / UNIT_BYTES);
}

export class KeyCache {
  /** Every key that was offered is here, so one that is not has no row. */
  complete = true;
  private slots = new Int32Array(2 * SLOTS_MIN);
  private grows = true;
  private count = 0;
  private readonly pages: Buffer[] = [];
  private nextAddress = 1;
  /** By their units, the last entry that was freed. Each holds the address of the one before. */
  private readonly freed = new Map<number, number>();
  private readonly found = new Uint8Array(PLACE_BYTES);
  private readonly expected = new Int32Array(64);
  /** Of the last search: the key's hash, and where its slot is or would be, or -1. */
  private hash = 0;
  private at = -1;

  constructor(
    private readonly bytesMax: number,
    private readonly seed: number,
  ) {}

  /** The place is good until the next call. */
  get(key: string): Uint8Array | undefined {
    return this.getAt(spelled, 0, spelled.write(key, "latin1"));
  }

  /** Undefined deletes. Gives what `get` would have given before. */
  swap(key: string, place: Uint8Array | undefined): Uint8Array | undefined {
    return this.swapAt(spelled, 0, spelled.write(key, "latin1"), place);
  }

  /** As `get`, for a key that is a stretch of `bytes`. */
  getAt(bytes: Uint8Array, start: number, end: number): Uint8Array | undefined {
    const address = this.search(bytes, start, end);
    if (address === 0) return undefined;
    const [page, at] = [this.pageOf(address), startOf(address) + 2];
    for (let i = 0; i < PLACE_BYTES; i++) this.found[i] = page[at + i] as number;
    return this.found;
  }

  swapAt(
    bytes: Uint8Array,
    start: number,
    end: number,
    place: Uint8Array | undefined,
  ): Uint8Array | undefined {
    const before = this.getAt(bytes, start, end);
    if (!place) {
      if (before) this.remove(end - start);
      return before;
    }
    const address = before ? (this.slots[this.at + 1] as number) : this.add(bytes, start, end);
    if (address === 0) return undefined;
    const [page, at] = [this.pageOf(address), startOf(address) + 2];
    for (let i = 0; i < PLACE_BYTES; i++) page[at + i] = place[i] as number;
    return before;
  }

  /**
   * The keys of the next few records are about to be searched for. A large table lies in main memory, which
   * serves many reads at once about as quickly as one, but only if they come close together.
   */
  expect(records: Uint8Array, offset: number): number {
    const { slots, expected } = this;
    if (slots.byteLength < CACHED_BYTES_MAX) return Infinity;
    const record = new RecordReader(records);
    let count = 0;
    for (record.end = offset; count < expected.length && record.next(); count++)
      expected[count] = this.hashOf(record.bytes, record.keyAt, record.valueAt) << 1;
    const mask = slots.length - 1;
    // Kept, or the compiler would leave the reads out.
    for (let i = 0; i < count; i++) expected[i] = slots[(expected[i] as number) & mask] as number;
    return record.end;
  }

  private hashOf(bytes: Uint8Array, start: number, end: number): number {
    let hash = this.seed;
    for (let i = start; i < end; i++) {
      hash = Math.imul(hash ^ (bytes[i] as number), 0x5bd1e995);
      hash ^= hash >>> 15;
    }
    return hash;
  }

  private search(bytes: Uint8Array, start: number, end: number): number {
    const { slots } = this;
    const hash = (this.hash = this.hashOf(bytes, start, end));
    const mask = slots.length - 1;
    for (let probe = 0, at = (hash << 1) & mask; probe < PROBES_MAX; probe++) {
      const address = slots[at + 1] as number;
      this.at = at;
      if (address === 0) return 0;
      if (slots[at] === hash && this.holds(address, bytes, start, end)) return address;
      at = (at + 2) & mask;
    }
    this.at = -1;
    return 0;
  }

  private holds(address: number, bytes: Uint8Array, start: number, end: number): boolean {
    const [page, at] = [this.pageOf(address), startOf(address)];
    if (page.readUInt16LE(at) !== end - start) return false;
    for (let i = 0; i < end - start; i++)
      if (page[at + KEY_AT + i] !== bytes[start + i]) return false;
    return true;
  }

  private get isFull(): boolean {
    return 2 * this.count >= LOAD_MAX * this.slots.length;
  }

  /** After a search that failed. Gives the new entry's address, or 0 if there is no room. */
  private add(bytes: Uint8Array, start: number, end: number): number {
    if (this.isFull && this.grows && this.hasRoomFor(this.slots.byteLength)) {
      this.grow();
      this.search(bytes, start, end);
    }
    const address = this.at < 0 || this.isFull ? 0 : this.allocate(unitsFor(end - start));
    if (address === 0) {
      this.complete = false;
      return 0;
    }
    const [page, at] = [this.pageOf(address), startOf(address)];
    page.writeUInt16LE(end - start, at);
    for (let i = 0; i < end - start; i++) page[at + KEY_AT + i] = bytes[start + i] as number;
    this.slots[this.at] = this.hash;
    this.slots[this.at + 1] = address;
    this.count++;
    return address;
  }

  /** After a search that found it. Later slots move back, so that no search stops short of them. */
  private remove(keyLength: number): void {
    const { slots, freed } = this;
    const [address, units] = [slots[this.at + 1] as number, unitsFor(keyLength)];
    this.pageOf(address).writeInt32LE(freed.get(units) ?? 0, startOf(address));
    freed.set(units, address);
    this.count--;
    const mask = slots.length - 1;
    let hole = this.at;
    for (let at = (hole + 2) & mask; slots[at + 1] !== 0; at = (at + 2) & mask) {
      const distance = (at - hole) & mask;
      if (distance >= 2 * PROBES_MAX) break;
      if (((at - ((slots[at] as number) << 1)) & mask) < distance) continue;
      slots.copyWithin(hole, at, at + 2);
      hole = at;
    }
    slots[hole + 1] = 0;
  }

  private allocate(units: number): number {
    const reused = this.freed.get(units);
    if (reused) {
      this.freed.set(units, this.pageOf(reused).readInt32LE(startOf(reused)));
      return reused;
    }
    const endOfPages = this.pages.length * PAGE_UNITS;
    if (this.nextAddress + units > endOfPages) {
      if (!this.hasRoomFor(PAGE_BYTES)) return 0;
      this.pages.push(Buffer.allocUnsafeSlow(PAGE_BYTES));
      this.nextAddress = Math.max(1, endOfPages);
    }
    this.nextAddress += units;
    return this.nextAddress - units;
  }

  private hasRoomFor(bytes: number): boolean {
    const slotBytes = (this.slots.length / 2) * SLOT_BYTES;
    return this.pages.length * PAGE_BYTES + slotBytes + bytes <= this.bytesMax;
  }

  private grow(): void {
    const old = this.slots;
    const slots = new Int32Array(2 * old.length);
    const mask = slots.length - 1;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from + 1] === 0) continue;
      let at = ((old[from] as number) << 1) & mask;
      let probes = 1;
      for (; slots[at + 1] !== 0 && probes < PROBES_MAX; probes++) at = (at + 2) & mask;
      // A key that is here must stay: until the next block nothing else may know its place.
      if (slots[at + 1] !== 0) return void (this.grows = false);
      slots[at] = old[from] as number;
      slots[at + 1] = old[from + 1] as number;
    }
    this.slots = slots;
  }

  private pageOf(address: number): Buffer {
    return this.pages[address >>> PAGE_BITS] as Buffer;
  }
}

function startOf(address: number): number {
  return (address & (PAGE_UNITS - 1)) * UNIT_BYTES;
}
