import { equalBytes } from "../../formats/bytes.js";
import type { SessionRow } from "../../formats/generated/state.js";

export interface CachedSession {
  /** The key of its row. */
  readonly name: string;
  readonly session: SessionRow;
  /** The height of the block that has changed it, and will write it. */
  touchedAt: number;
}

/** Of each generation, counting sessions and their replies. That is about 20 MB, and 30,000 sessions. */
const WEIGHT_MAX = 2 ** 16;

/**
 * The rows of the sessions that ran lately, decoded. Every request reads one. A block changes them in
 * place, so they are kept only if that block ends, and only for the block that follows it.
 */
export class SessionCache {
  private recent = new Map<string, CachedSession>();
  private older = new Map<string, CachedSession>();
  private recentWeight = 0;
  /** That of the state which they are of. Undefined while a block runs. */
  private digest: Uint8Array | undefined;

  /** A block begins, on the state with this digest. */
  begin(digest: Uint8Array): void {
    if (!equalBytes(digest, this.digest)) this.clear();
    this.digest = undefined;
  }

  end(digest: Uint8Array): void {
    this.digest = digest;
    if (this.recentWeight < WEIGHT_MAX) return;
    this.older = this.recent;
    this.recent = new Map();
    this.recentWeight = 0;
  }

  /** While a block runs, this may be ahead of the state by that block. */
  peek(name: string): SessionRow | undefined {
    return (this.recent.get(name) ?? this.older.get(name))?.session;
  }

  get(name: string): CachedSession | undefined {
    const recent = this.recent.get(name);
    const older = recent ? undefined : this.older.get(name);
    return older ? this.keep(older) : recent;
  }

  add(name: string, session: SessionRow): CachedSession {
    return this.keep({ name, session, touchedAt: -1 });
  }

  /** One of them has gained so many replies, or lost them. */
  weigh(replies: number): void {
    this.recentWeight += replies;
  }

  delete(name: string): void {
    this.recent.delete(name);
    this.older.delete(name);
  }

  clear(): void {
    this.recent.clear();
    this.older.clear();
    this.recentWeight = 0;
  }

  private keep(cached: CachedSession): CachedSession {
    this.recent.set(cached.name, cached);
    this.recentWeight += 1 + cached.session.replies.length;
    return cached;
  }
}
