import { defined } from "../../formats/assert.js";
import { copyBytes, fromKey, NO_BYTES, toKey } from "../../formats/bytes.js";
import { decode } from "../../formats/codec.js";
import { Results, SessionRow, type StoredReply } from "../../formats/generated/state.js";
import type { KeyTable } from "./access.js";
import type { RuleContext } from "./context.js";
import type { ParsedRequest } from "./requests.js";
import { openedAtOf, ownerOf, readRow, replyRow, seatRow, type SessionId } from "./rows.js";
import type { CachedSession, SessionCache } from "./session-cache.js";
import { encodeResults, encodeSession } from "./stored.js";
import type { WriteSet } from "./write-set.js";

export interface Seated {
  readonly seat: number;
  readonly name: string;
  readonly session: SessionRow;
}

export function storedBytesOf({ replies }: SessionRow): number {
  return replies.reduce((sum, reply) => sum + reply.size, 0);
}

/**
 * One block's view of the client sessions. Each key has a table of fixed size. Stored results, but for
 * a few small ones, have rows of their own, so that touching a session costs little however much it holds.
 */
export class Sessions {
  /** Rows that this block has touched. Each is encoded once, when the block ends. */
  private readonly touched: CachedSession[] = [];

  constructor(
    private readonly context: RuleContext,
    private readonly keys: KeyTable,
    private readonly writeSet: WriteSet,
    private readonly cache: SessionCache,
    private readonly height: number,
    /** Hears of each change in the bytes of results that a key holds. */
    private readonly onStored: (key: string, bytes: number) => void,
  ) {}

  /** Finds a session, or opens it. Undefined if it has expired. The key must be known. */
  use(name: string, id: SessionId, coordinator: number): SessionRow | undefined {
    const cached = this.read(name) ?? this.open(id, name, coordinator);
    if (!cached) return undefined;
    cached.session.activeAt = this.height;
    this.touch(cached);
    return cached.session;
  }

  /** Each number of a session runs once. */
  hasRun(session: SessionRow, command: number): boolean {
    return command < session.next;
  }

  /** Records that a session's next commands have run. Gives their Results, whose root is still to be set. */
  keep(parsed: ParsedRequest, session: SessionRow, ran: Omit<Results, "commandsRoot">): Uint8Array {
    const { inlineResults } = this.context.constants;
    const [first, count, row] = [session.next, ran.results.length, encodeResults(ran)];
    const inline =
      inlineResults !== undefined &&
      row.length <= inlineResults.bytesMax &&
      session.replies.length < inlineResults.repliesBelow;
    if (!inline) this.writeSet.set(replyRow(parsed.session, first), row);
    session.replies.push({ first, count, size: row.length, results: inline ? row : NO_BYTES });
    session.next += count;
    this.cache.weigh(1);
    this.onStored(parsed.key, row.length);
    return row;
  }

  recall(name: string, { first, results }: StoredReply): Results {
    const row = results.length > 0 ? results : this.writeSet.get(replyRow(name, first));
    return defined(row && decode(Results, row), "stored results");
  }

  /** Drops the results of the requests whose commands all lie below `acknowledged`. */
  release(name: string, { replies }: SessionRow, acknowledged: number, key = ownerOf(name)): void {
    while (replies[0] && replies[0].first + replies[0].count <= acknowledged) {
      this.drop(name, replies[0]);
      this.onStored(key, -replies[0].size);
      this.cache.weigh(-1);
      replies.shift();
    }
  }

  /** Drops results that were never acknowledged. Their entries stay, with size 0, until they are. */
  forfeit({ name, session }: Seated): void {
    this.onStored(ownerOf(name), -storedBytesOf(session));
    for (const reply of session.replies) {
      this.drop(name, reply);
      reply.size = 0;
    }
    this.touch(defined(this.read(name), "a seated session"));
  }

  /** How many of its seats a key has filled. */
  seatsTaken(key: Uint8Array): number {
    const { opened } = defined(this.keys.read(this.writeSet, key), "the sessions' key");
    return Math.min(opened, this.context.rules.sessionsPerKey);
  }

  seated(key: Uint8Array, seat: number): Seated {
    const name = toKey(defined(this.writeSet.get(seatRow(key, seat)), "a taken seat"));
    return { seat, name, session: defined(this.read(name), "a seated session").session };
  }

  /** A revoked key is never answered again, so all that its sessions hold can go. */
  evictAll(key: Uint8Array): void {
    // Seats are taken in order.
    for (let seat = 0; this.writeSet.get(seatRow(key, seat)); seat++) {
      this.evict(this.seated(key, seat));
      this.writeSet.set(seatRow(key, seat), undefined);
    }
  }

  flush(): void {
    for (const { name, session, touchedAt } of this.touched) {
      if (touchedAt === this.height) this.writeSet.set(name, encodeSession(session));
    }
  }

  private touch(cached: CachedSession): void {
    if (cached.touchedAt !== this.height) this.touched.push(cached);
    cached.touchedAt = this.height;
  }

  private drop(name: string, reply: StoredReply): void {
    if (reply.results.length > 0) reply.results = NO_BYTES;
    else this.writeSet.set(replyRow(name, reply.first), undefined);
  }

  /** The meter does not see this, since what is in the cache differs between replicas. */
  private read(name: string): CachedSession | undefined {
    const cached = this.cache.get(name);
    const session = cached ? undefined : readRow(this.writeSet.unmetered, SessionRow, name);
    if (!session) return cached;
    // A view would keep its whole segment.
    for (const reply of session.replies) reply.results = copyBytes(reply.results);
    return this.cache.add(name, session);
  }

  private open(id: SessionId, name: string, coordinator: number): CachedSession | undefined {
    const owner = defined(this.keys.read(this.writeSet, id.key), "the session's key");
    // A height from the future would, once evicted, shut out every later session of the key.
    if (id.openedAt < owner.openedAtMin || id.openedAt > this.height) return undefined;
    let seat = owner.opened;
    if (seat >= this.context.rules.sessionsPerKey) {
      const victim = this.chooseVictim(id.key, owner.opened);
      seat = victim.seat;
      this.evict(victim);
      owner.openedAtMin = Math.max(owner.openedAtMin, openedAtOf(victim.name) + 1);
      this.context.observe({ kind: "step", step: "session-evicted" });
    }
    owner.opened++;
    this.keys.write(this.writeSet, id.key, owner);
    this.writeSet.set(seatRow(id.key, seat), fromKey(name));
    const activeAt = this.height;
    return this.cache.add(name, {
      next: 0,
      coordinator,
      assignNumber: 0,
      replies: [],
      activeAt,
      ranAt: 0,
    });
  }

  private evict({ name, session }: Seated): void {
    this.release(name, session, Infinity);
    defined(this.read(name), "a seated session").touchedAt = -1;
    this.cache.delete(name);
    this.writeSet.set(name, undefined);
  }

  private chooseVictim(key: Uint8Array, hand: number): Seated {
    const seats = this.context.rules.sessionsPerKey;
    const samples = Math.min(seats, this.context.constants.evictionSamples);
    const candidates = Array.from({ length: samples }, (_, i) =>
      this.seated(key, (hand + Math.floor((i * seats) / samples)) % seats),
    );
    return candidates.reduce((oldest, other) =>
      other.session.activeAt < oldest.session.activeAt ? other : oldest,
    );
  }
}
