import { defined } from "../../formats/assert.js";
import { NO_BYTES, toKey } from "../../formats/bytes.js";
import { encode } from "../../formats/codec.js";
import {
  BudgetRow,
  type Results,
  type SessionRow,
  type StoredReply,
} from "../../formats/generated/state.js";
import type { KeyBudgets } from "./constants.js";
import type { BlockParts, Rationing } from "./rationing.js";
import type { ParsedRequest } from "./requests.js";
import { budgetRow, readRow, replyRow } from "./rows.js";
import { storedBytesOf } from "./sessions.js";

/**
 * Version 2: each key has budgets, and one that is past them waits while the others are served.
 *
 * Any replica can propose a key's old requests again. So only commands that run count against the
 * key or fill the block, and nothing that a replay can do makes a new command wait.
 */
export class RationingByKey implements Rationing {
  readonly shut = false;
  /** The rows that this block has touched, by key. Each is encoded once, when the block ends. */
  private readonly rows = new Map<string, BudgetRow>();
  /** The results that this block has read again, by their row. */
  private readonly recalled = new Map<string, Results>();
  private readonly recalledBytesByKey = new Map<string, number>();
  private recalledBytes = 0;
  /** The keys whose sessions this block has searched. */
  private readonly searched = new Set<BudgetRow>();
  /** How many blocks the last key had waited that this one let in though it was full. */
  private lastOverdue = 0;
  /** The request in hand: its key's row, and the meter's reading when it began. */
  private running: { row: BudgetRow; since: number } | undefined;

  constructor(
    private readonly parts: BlockParts,
    private readonly budgets: KeyBudgets,
  ) {}

  recall({ key, session }: ParsedRequest, stored: StoredReply): Results | undefined {
    const { first, count, size } = stored;
    const name = replyRow(session, first);
    const known = this.recalled.get(name);
    if (known) return known;
    const { keyRepeatBytesMax, blockRepeatBytesMax } = this.budgets;
    const own = this.recalledBytesByKey.get(key) ?? 0;
    if (own >= keyRepeatBytesMax || this.recalledBytes >= blockRepeatBytesMax) return undefined;
    const bytes = size + count * this.parts.context.constants.resultOverheadBytes;
    this.recalledBytesByKey.set(key, own + bytes);
    this.recalledBytes += bytes;
    const results = this.parts.sessions.recall(session, stored);
    this.recalled.set(name, results);
    return results;
  }

  begin({ key, request }: ParsedRequest, session: SessionRow): boolean {
    const { room, height, writeSet } = this.parts;
    // A client that lost results gives up its session, and what it had sent must not run later.
    if (session.replies.some(({ size }) => size === 0)) return false;
    const row = this.rowOf(key);
    if (row.debt >= this.budgets.debtMax || !this.canStore(request.key, row)) return false;
    if (room.full && !this.isOverdue(row)) return false;
    row.waitingSince = 0;
    session.ranAt = height;
    this.running = { row, since: writeSet.meter.spent };
    return true;
  }

  mayGoOn(): boolean {
    return this.debt < this.budgets.debtMax && !this.parts.room.full;
  }

  end(): void {
    defined(this.running, "a request in hand").row.debt = this.debt;
    this.running = undefined;
  }

  onStored(key: string, bytes: number): void {
    this.rowOf(key).storedBytes += bytes;
  }

  finish(revoked: readonly Uint8Array[]): void {
    const { writeSet } = this.parts;
    for (const [key, row] of this.rows) writeSet.set(budgetRow(key), encode(BudgetRow, row));
    for (const key of revoked) writeSet.set(budgetRow(toKey(key)), undefined);
  }

  /** That of the key whose request is in hand, with the request's cost so far. */
  private get debt(): number {
    const { row, since } = defined(this.running, "a request in hand");
    return row.debt + this.parts.writeSet.meter.spent - since;
  }

  /** Blocks pay off debt, and a retry makes a block, so a key recovers on an idle cluster too. */
  private rowOf(key: string): BudgetRow {
    const touched = this.rows.get(key);
    if (touched) return touched;
    const { writeSet, height } = this.parts;
    const stored = readRow(writeSet, BudgetRow, budgetRow(key)) ?? BudgetRow.decode(NO_BYTES);
    const paid = (height - stored.height) * this.budgets.costPerBlock;
    const row = { ...stored, height, debt: Math.max(0, stored.debt - paid) };
    this.rows.set(key, row);
    return row;
  }

  /**
   * A leader with enough keys can fill every block. The wait of a key that it shuts out grows past
   * that of the keys that it serves, while the factor keeps those let in to a few in one block.
   */
  private isOverdue(row: BudgetRow): boolean {
    const { height } = this.parts;
    row.waitingSince ||= height;
    const waited = height - row.waitingSince;
    if (waited <= this.lastOverdue * this.budgets.overdueFactor) return false;
    this.lastOverdue = waited;
    return true;
  }

  private canStore(key: Uint8Array, row: BudgetRow): boolean {
    const { storedBytesMax } = this.budgets;
    if (row.storedBytes >= storedBytesMax && !this.searched.has(row)) {
      this.searched.add(row);
      this.dropAbandoned(key, row);
    }
    return row.storedBytes < storedBytesMax;
  }

  /**
   * Drops no more than makes room, the oldest first. A session that holds less than an equal share
   * loses nothing: such sessions cannot fill the budget.
   */
  private dropAbandoned(key: Uint8Array, row: BudgetRow): void {
    const { sessions, height, context } = this.parts;
    const { storedBytesMax, abandonedBlocks, seatsPerSearch } = this.budgets;
    const seats = sessions.seatsTaken(key);
    const count = Math.min(seats, seatsPerSearch);
    const abandoned = Array.from({ length: count }, (_, i) =>
      sessions.seated(key, (row.seat + i) % seats),
    )
      .filter(({ session }) => height - session.ranAt >= abandonedBlocks)
      .filter(
        ({ session }) => storedBytesOf(session) * context.rules.sessionsPerKey >= storedBytesMax,
      )
      .sort((a, b) => a.session.ranAt - b.session.ranAt);
    for (const seated of abandoned) {
      sessions.forfeit(seated);
      // The next search begins here again, where there may be more.
      if (row.storedBytes < storedBytesMax) return;
    }
    row.seat = (row.seat + count) % seats;
  }
}
