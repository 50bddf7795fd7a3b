import { copyBytes, fromKey, toKey } from "../../formats/bytes.js";
import type { Application, CommandContext, ScanOptions, ScanPage, Store } from "../application.js";
import type { Constants } from "./constants.js";
import { APPLICATION_PREFIX, prefixEnd, type Range, type Row } from "./rows.js";
import { isStackOverflow, withLessStack } from "./stack.js";
import type { Page, WriteSet } from "./write-set.js";

export type FailureCode = "application" | "forbidden" | "limit" | "invalid";

export type CommandOutcome =
  | { readonly kind: "done" | "failed"; readonly result: Uint8Array }
  /**
   * Nothing was done. Scan this range in the state store, `supply` it, and run the command again.
   */
  | { readonly kind: "needs-range"; readonly range: Range };

/** A failure that the engine decides, with the same text on every replica. */
export class CommandFailure extends Error {
  constructor(
    readonly code: FailureCode,
    message: string,
  ) {
    super(message);
  }
}

const ENGINE_ERRORS = [TypeError, RangeError, SyntaxError, ReferenceError, URIError, EvalError];

/** Memory and system-call failures depend on the host, so they must never become a result. */
function isHostError(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  if ("syscall" in error || ("code" in error && error.code === "ERR_MEMORY_ALLOCATION_FAILED"))
    return true;
  // The whole message: one that merely quotes a client's text must not stop every replica.
  return error instanceof RangeError && error.message === "Array buffer allocation failed";
}

/** The wording of the runtime's own errors changes between versions, so only their kind is kept. */
function describe(error: unknown, lengthMax: number): string {
  const kind = ENGINE_ERRORS.find((type) => error instanceof type);
  if (kind) return kind.name;
  const message = error instanceof Error ? error.message : error;
  return typeof message === "string" ? message.slice(0, lengthMax) : "a value was thrown";
}

function keyOf(key: Uint8Array | string): string {
  return toKey(typeof key === "string" ? Buffer.from(key) : key);
}

/**
 * Runs one command at a time against a write set, so that it ends the same way on every replica.
 *
 * The state store cannot scan synchronously. A scan therefore abandons the attempt, and the command
 * runs again once the range has been fetched.
 */
export class CommandRunner {
  private readonly ranges = new Map<string, { rows: Row[]; more: boolean }>();
  private running = false;
  private writable = false;
  private scans = 0;
  private calls = 0;
  private overflowed = false;
  /** Decides the attempt even if the application catches what was thrown. */
  private verdict: { failure: CommandFailure } | { range: Range } | { host: unknown } | undefined;

  private readonly store: Store = {
    get: (key) => {
      const row = this.rowKey(key);
      try {
        const value = this.writeSet.get(row);
        return value && Buffer.from(value);
      } catch (error) {
        // Runaway recursion is the application's fault, even if the last call is the store's.
        if (!isStackOverflow(error)) this.verdict = { host: error };
        throw error;
      }
    },
    put: (key, value) => {
      if (typeof value !== "string" && !(value instanceof Uint8Array)) {
        this.fail("application", "a value must be a Uint8Array or a string");
      }
      this.write(key, Buffer.from(value as Uint8Array));
    },
    delete: (key) => this.write(key, undefined),
    scan: (options = {}) => this.scanApplication(options),
  };

  constructor(
    private readonly constants: Constants,
    private readonly writeSet: WriteSet,
  ) {}

  runApplication(
    app: Application,
    command: Uint8Array,
    context: Omit<CommandContext, "store">,
  ): CommandOutcome {
    const { client, role, height, sequence } = context;
    this.writable = role !== "reader";
    // The log's own bytes are a Buffer on some replicas only, and a change to them would spread.
    const copy = Buffer.from(command);
    return this.run(() => app.execute(copy, { store: this.store, client, role, height, sequence }));
  }

  run(execute: () => Uint8Array): CommandOutcome {
    this.writeSet.begin();
    this.running = true;
    this.scans = this.calls = 0;
    this.overflowed = false;
    const { spent } = this.writeSet.meter;
    let result: Uint8Array | undefined;
    try {
      result = this.checkResult(execute());
    } catch (error) {
      if (isHostError(error)) this.verdict = { host: error };
      if (isStackOverflow(error)) this.overflowed = true;
      const known = error instanceof CommandFailure;
      this.verdict ??= {
        failure: known
          ? error
          : new CommandFailure("application", describe(error, this.constants.failureLengthMax)),
      };
    }
    if (this.overflowed) {
      this.writeSet.meter.overflow(spent);
      this.verdict ??= { failure: new CommandFailure("application", "RangeError") };
    }
    const { verdict } = this;
    this.running = false;
    this.verdict = undefined;
    if (verdict) {
      if ("host" in verdict) throw verdict.host;
      this.writeSet.rollBack();
      if ("range" in verdict) return { kind: "needs-range", range: verdict.range };
      result = Buffer.from(`${verdict.failure.code}: ${verdict.failure.message}`);
    } else {
      this.writeSet.commit();
    }
    if (this.ranges.size > 0) this.ranges.clear();
    return { kind: verdict ? "failed" : "done", result: result as Uint8Array };
  }

  supply(range: Range, rows: Row[], more: boolean): void {
    this.writeSet.meter.range();
    this.ranges.set(JSON.stringify(range), { rows, more });
  }

  /** Scans raw rows, from within `run`. */
  scan(start: string, end: string, rowsMax: number): Page {
    const { commandScansMax, scanBytesMax } = this.constants;
    if (start >= end) return { rows: [], next: undefined };
    if (++this.scans > commandScansMax || this.ranges.size > commandScansMax) {
      this.fail("limit", `a command may scan at most ${commandScansMax} times`);
    }
    const range = { start, end, rowsMax, bytesMax: scanBytesMax };
    const stored = this.ranges.get(JSON.stringify(range));
    if (stored) return this.writeSet.merge(range, stored.rows, stored.more);
    this.verdict ??= { range };
    throw new Error("The command will run again once this range has been read");
  }

  private scanApplication({
    prefix = "",
    start = "",
    end,
    limit = this.constants.scanRowsDefault,
  }: ScanOptions): ScanPage {
    const { scanRowsMax } = this.constants;
    this.checkRunning();
    if (!Number.isInteger(limit) || limit < 1 || limit > scanRowsMax) {
      this.fail("limit", `a scan's limit must be from 1 to ${scanRowsMax}`);
    }
    const within = APPLICATION_PREFIX + keyOf(prefix);
    const from = APPLICATION_PREFIX + keyOf(start);
    const after = prefixEnd(within);
    const before = end === undefined ? after : APPLICATION_PREFIX + keyOf(end);
    const { rows, next } = this.scan(
      from > within ? from : within,
      before < after ? before : after,
      limit,
    );
    return {
      entries: rows.map(([key, value]) => ({
        key: fromKey(key.slice(1)),
        value: Buffer.from(value),
      })),
      next: next === undefined ? undefined : fromKey(next.slice(1)),
    };
  }

  private write(key: Uint8Array | string, value: Uint8Array | undefined): void {
    const { storeValueBytesMax, commandWriteBytesMax } = this.constants;
    const row = this.rowKey(key);
    if (!this.writable) this.fail("forbidden", "this key may only read");
    if (value && value.length > storeValueBytesMax) {
      this.fail("limit", `a stored value may have at most ${storeValueBytesMax} bytes`);
    }
    this.writeSet.set(row, value);
    if (this.writeSet.commandBytes > commandWriteBytesMax) {
      this.fail("limit", `a command may write at most ${commandWriteBytesMax} bytes`);
    }
  }

  private rowKey(key: Uint8Array | string): string {
    const { storeKeyBytesMax } = this.constants;
    this.checkRunning();
    const bytes = keyOf(key);
    if (bytes.length === 0 || bytes.length > storeKeyBytesMax) {
      this.fail("limit", `a stored key must have 1 to ${storeKeyBytesMax} bytes`);
    }
    return APPLICATION_PREFIX + bytes;
  }

  private checkResult(result: unknown): Uint8Array {
    const { resultBytesMax } = this.constants;
    if (!(result instanceof Uint8Array))
      this.fail("application", "execute must return a Uint8Array");
    if (result.length > resultBytesMax) {
      this.fail("limit", `a result may have at most ${resultBytesMax} bytes`);
    }
    return copyBytes(result);
  }

  private checkRunning(): void {
    if (!this.running) throw new Error("The store may only be used while execute is running");
    const { stackCheck } = this.constants;
    if (stackCheck && ++this.calls % stackCheck.calls === 0) this.checkStack(stackCheck.bytes);
  }

  /**
   * Replicas overflow at different depths, having made different numbers of calls. Meeting the end
   * of the stack here first gives all one failure and one cost, even if the application catches it.
   */
  private checkStack(bytes: number): void {
    try {
      withLessStack(bytes, () => undefined);
    } catch (error) {
      this.overflowed = true;
      throw error;
    }
  }

  private fail(code: FailureCode, message: string): never {
    const failure = new CommandFailure(code, message);
    this.verdict ??= { failure };
    throw failure;
  }
}
