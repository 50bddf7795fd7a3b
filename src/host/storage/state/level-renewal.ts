/**
 * LevelDB gives back the room of deleted rows only when later writes happen to compact them, and
 * shortens its MANIFEST and LOG only when it is opened. The database in use can never be closed, so
 * this copies its rows into a fresh one, and switches in one step. Until then the old one is whole
 * and takes every write, so a crash leaves only a folder that the next start removes.
 */
import { readFile, stat, statfs } from "node:fs/promises";
import type { Row } from "../../../core/rules/rows.js";
import { KEYS_END } from "../../../core/snapshot-store.js";
import { MIB } from "../../../formats/limits.js";
import type { EventGate } from "../event-gate.js";
import type { WriteList } from "./backend.js";
import type { Generation, Options } from "./level-generation.js";
import { LevelReader } from "./level-reader.js";

/** From a write until the next look at whether a copy is due. */
const LOOK_MS = 2000;
/** Deleted rows call for a copy once they are this part of the tables, and at least so many bytes. */
const DELETED_PART = 1 / 8;
const DELETED_BYTES_MIN = MIB;
/**
 * It waits until deleting has slackened: one look has added less than this part. So deletions that
 * never end cause a copy every two minutes at most.
 */
const SLACK_PART = 1 / 64;
/** MANIFEST and LOG call for one at this part of the tables, and at least so many bytes. */
const RECORDS_PART = 1 / 256;
const RECORDS_BYTES_MIN = 4 * MIB;
/** A start knows of no earlier deletion. It reads this much, and copies if that was all. */
const PROBE_BYTES = MIB;

const PAGE = { rowsMax: 4096, bytesMax: MIB };
const PAGE_REST_MS = 5;
/** Rows that come in order keep the write buffer's size as tables, and open tables are mapped. */
const COPY_BUFFER_BYTES = 2 * MIB;
/** A copy is given up when it trails the writes by this much, or the disk has too little left. */
const BACKLOG_BYTES_MAX = 64 * MIB;
const FREE_BYTES_MIN = 256 * MIB;
const FREE_PART_MIN = 1 / 16;
const RETRY_MS = 60_000;

export interface RenewalHost {
  readonly gate: EventGate;
  /** Those with which a database is used. */
  readonly options: Options;
  current(): Generation;
  /** Gives a new database, unless another is open beside the one in use. */
  begin(options: Options): Generation | undefined;
  /** No write is under way during `step`, and none begins until it calls `end`. */
  inTurn(step: (end: () => void) => void): void;
  switchTo(next: Generation, done: () => void): void;
  /** Removes it, unless it is in use. */
  retire(generation: Generation): void;
}

async function readPage(
  { db }: Generation,
  start: string,
  limits = PAGE,
): Promise<[rows: Row[], more: boolean]> {
  const reader = new LevelReader(db, start, KEYS_END);
  try {
    return await reader.scan({ start, end: KEYS_END, ...limits });
  } finally {
    await reader.close();
  }
}

function tableBytes({ db }: Generation): Promise<number> {
  return db.approximateSize(Buffer.alloc(1), Buffer.from(KEYS_END, "latin1"));
}

async function recordBytes({ path }: Generation): Promise<number> {
  // LevelDB reads neither while it is open, so one that cannot be measured stops nothing.
  const manifest = await readFile(`${path}/CURRENT`, "latin1").catch(() => "CURRENT");
  let bytes = 0;
  for (const name of [manifest.trim(), "LOG"]) {
    bytes += (await stat(`${path}/${name}`).catch(() => undefined))?.size ?? 0;
  }
  return bytes;
}

async function hasRoom({ path }: Generation): Promise<boolean> {
  const { bavail, blocks, bsize } = await statfs(path);
  return bavail * bsize >= Math.min(FREE_BYTES_MIN, FREE_PART_MIN * blocks * bsize);
}

/** One database being copied into another, while the first takes writes. */
class Copy {
  abandoned = false;
  /** Rows from this key on have yet to be read. */
  private from = "";
  /** What has been written to the source since the last page began to be read. */
  private backlog = new Map<string, Uint8Array | undefined>();
  private backlogBytes = 0;

  constructor(
    private readonly source: Generation,
    private readonly target: Generation,
  ) {}

  get whole(): boolean {
    return this.from === KEYS_END;
  }

  noteWrite(writes: WriteList): void {
    if (this.abandoned) return;
    for (const [key, value] of writes) {
      this.backlog.set(key, value);
      this.backlogBytes += key.length + (value?.length ?? 0);
    }
    if (this.backlogBytes > BACKLOG_BYTES_MAX) this.abandoned = true;
  }

  async copyPage(): Promise<void> {
    if (!(await hasRoom(this.source))) return void (this.abandoned = true);
    const [rows, more] = await readPage(this.source, this.from);
    this.from = more ? `${rows.at(-1)?.[0]}\0` : KEYS_END;
    await this.catchUp(rows);
  }

  /** Writes a page, and over it what has changed since. A later page will bring the keys beyond. */
  catchUp(page: readonly Row[] = []): Promise<void> {
    const changed = [...this.backlog].filter(([key]) => key < this.from);
    this.backlog = new Map();
    this.backlogBytes = 0;
    return this.target.write([...page, ...changed]);
  }
}

/** Decides when the database in use is copied, and sees the copy through. */
export class LevelRenewal {
  private copy: Copy | undefined;
  /** A look is awaited or under way, or a copy is. */
  private busy = false;
  private written = false;
  private deletedBefore = 0;
  /** The probe after a start found little but waste. */
  private hollow: Generation | undefined;

  constructor(private readonly host: RenewalHost) {}

  start(): void {
    this.lookAfter(LOOK_MS, true);
  }

  /** The database in use has taken these. */
  noteWrite(writes: WriteList): void {
    this.copy?.noteWrite(writes);
    this.written = true;
    if (!this.busy) this.lookAfter(LOOK_MS);
  }

  /** The database in use is about to be replaced anyway. */
  abandon(): void {
    if (this.copy) this.copy.abandoned = true;
  }

  private lookAfter(delayMs: number, probing = false): void {
    const { host } = this;
    this.busy = true;
    host.gate.defer(delayMs, () => {
      const source = host.current();
      const { deletedBytes } = source;
      const deleting = deletedBytes - this.deletedBefore > SLACK_PART * deletedBytes;
      this.deletedBefore = deletedBytes;
      this.written = false;
      source.users++;
      host.gate.follow(this.isDue(source, deleting, probing), source.explain, (due) => {
        const options = { ...host.options, writeBufferSize: COPY_BUFFER_BYTES };
        const target = due && source === host.current() ? host.begin(options) : undefined;
        if (target) return this.renew(source, target);
        this.release(source);
        if (due || deleting || this.written) this.lookAfter(LOOK_MS);
        else this.busy = false;
      });
    });
  }

  private async isDue(source: Generation, deleting: boolean, probing: boolean): Promise<boolean> {
    const bytes = await tableBytes(source);
    if (probing && DELETED_PART * bytes > PROBE_BYTES) {
      const [, more] = await readPage(source, "", { rowsMax: Infinity, bytesMax: PROBE_BYTES });
      if (!more) this.hollow = source;
    }
    const wasteful = source.deletedBytes >= Math.max(DELETED_BYTES_MIN, DELETED_PART * bytes);
    if (source === this.hollow || (wasteful && !deleting)) return true;
    return (await recordBytes(source)) >= Math.max(RECORDS_BYTES_MIN, RECORDS_PART * bytes);
  }

  private renew(source: Generation, target: Generation): void {
    const { host } = this;
    const copy = (this.copy = new Copy(source, target));
    const after = (work: Promise<void>, next: () => void): void =>
      host.gate.follow(work, (error) => explain(error, source, target), next);
    const finish = (): void => {
      this.copy = undefined;
      this.release(source);
      host.retire(target);
      this.lookAfter(target === host.current() ? LOOK_MS : RETRY_MS);
    };
    const takeOver = (end: () => void): void => {
      const done = (): void => {
        finish();
        end();
      };
      if (copy.abandoned) done();
      else after(copy.catchUp(), () => host.switchTo(target, done));
    };
    const step = (): void => {
      if (copy.abandoned) finish();
      else if (copy.whole) after(target.reopen(host.options), () => host.inTurn(takeOver));
      else after(copy.copyPage(), () => host.gate.defer(PAGE_REST_MS, step));
    };
    after(target.db.open(), step);
  }

  private release(source: Generation): void {
    source.users--;
    this.host.retire(source);
  }
}

/** LevelDB names the file in most errors. Any other is one of reading. */
function explain(error: unknown, source: Generation, target: Generation): Error {
  const { message } = ((error as Error).cause ?? error) as Error;
  return (message.includes(`${target.path}/`) ? target : source).explain(error);
}
