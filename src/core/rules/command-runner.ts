import { copyBytes, fromKey, isBytes, toKey, unpooled } from "../../formats/bytes.js";
import { warnOfUnknownOptions } from "../../formats/options.js";
import {
  type Application,
  type CommandContext,
  isLimitError,
  isPoolSafe,
  type ScanOptions,
  type ScanPage,
  type Store,
} from "../application.js";
import type { Constants } from "./constants.js";
import { APPLICATION_PREFIX, applicationKey, prefixEnd, type Range, type Row } from "./rows.js";
import { withLessStack } from "./stack.js";
import {
  describeInVersion1,
  describePortably,
  isError,
  isHostError,
  isStackOverflow,
} from "./thrown.js";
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

const SCAN_OPTIONS = ["prefix", "start", "end", "limit"];

function checkScanOptions(options: ScanOptions): void {
  try {
    warnOfUnknownOptions("store.scan", options, SCAN_OPTIONS);
  } catch {
    // A warning is given once in each process, so its failure must not be the command's.
  }
}

function pooled(source: Uint8Array | string, encoding?: BufferEncoding): Buffer {
  return typeof source === "string" ? Buffer.from(source, encoding) : Buffer.from(source);
}

function lengthOf(data: Uint8Array | string): number {
  return typeof data === "string" ? Buffer.byteLength(data) : data.length;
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
  /** Makes the bytes that the application is given. */
  private copy = unpooled;
  private scans = 0;
  private calls = 0;
  private overflowed = false;
  /** Decides the attempt even if the application catches what was thrown. */
  private verdict: { failure: CommandFailure } | { range: Range } | { host: unknown } | undefined;

  private readonly store: Store = {
    get: (key) => {
      const row = applicationKey(this.keyBytes(key));
      try {
        const value = this.writeSet.get(row);
        return value && this.copy(value);
      } catch (error) {
        // Runaway recursion is the application's fault, even if the last call is the store's.
        if (!isStackOverflow(error)) this.verdict = { host: error };
        throw error;
      }
    },
    put: (key, value) => {
      if (typeof value !== "string" && !this.isBytes(value)) {
        this.fail("application", "a value must be a Uint8Array or a string");
      }
      this.write(key, value);
    },
    delete: (key) => this.write(key, undefined),
    scan: (options = {}) => {
      checkScanOptions(options);
      return this.scanApplication(options);
    },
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
    const poolSafe = isPoolSafe(app);
    this.copy = poolSafe ? pooled : unpooled;
    // The log's own bytes are a Buffer on some replicas only, and a change to them would spread.
    const copy = poolSafe ? command : unpooled(command);
    const { store } = this;
    // Version 1 has no such field, not even a false one: an application could list the fields.
    const given: CommandContext = this.constants.strictEncoding
      ? { store, client, role, height, sequence, strictEncoding: true }
      : { store, client, role, height, sequence };
    return this.run(() => app.execute(copy, given));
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
      this.judge(error);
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
        key: this.copy(key.slice(1), "latin1"),
        value: this.copy(value),
      })),
      next: next === undefined ? undefined : this.copy(next.slice(1), "latin1"),
    };
  }

  private write(key: Uint8Array | string, value: Uint8Array | string | undefined): void {
    const { storeValueBytesMax, commandWriteBytesMax } = this.constants;
    const bytes = this.keyBytes(key);
    if (!this.writable) this.fail("forbidden", "this key may only read");
    if (value !== undefined && lengthOf(value) > storeValueBytesMax) {
      this.fail("limit", `a stored value may have at most ${storeValueBytesMax} bytes`);
    }
    this.writeSet.change(bytes, typeof value === "string" ? Buffer.from(value) : value);
    if (this.writeSet.commandBytes > commandWriteBytesMax) {
      this.fail("limit", `a command may write at most ${commandWriteBytesMax} bytes`);
    }
  }

  private keyBytes(key: Uint8Array | string): Uint8Array {
    const { storeKeyBytesMax, portable } = this.constants;
    this.checkRunning();
    if (isBytes(key) && key.length > 0 && key.length <= storeKeyBytesMax) return key;
    // Version 1 copies a key first, and one too long for a string fails as the application's fault.
    const tooLong = portable && key.length > storeKeyBytesMax;
    const bytes = tooLong ? "" : keyOf(key);
    if (bytes.length === 0 || bytes.length > storeKeyBytesMax) {
      this.fail("limit", `a stored key must have 1 to ${storeKeyBytesMax} bytes`);
    }
    return fromKey(bytes);
  }

  private checkResult(result: unknown): Uint8Array {
    const { resultBytesMax } = this.constants;
    if (!this.isBytes(result)) this.fail("application", "execute must return a Uint8Array");
    if (result.length > resultBytesMax) {
      this.fail("limit", `a result may have at most ${resultBytesMax} bytes`);
    }
    return copyBytes(result);
  }

  private isBytes(value: unknown): value is Uint8Array {
    return this.constants.portable ? isBytes(value) : value instanceof Uint8Array;
  }

  /** Decides the attempt by what the application threw, unless the store has done so. */
  private judge(thrown: unknown): void {
    const { portable, failureLengthMax } = this.constants;
    if (portable ? isError(thrown) : thrown instanceof Error) {
      if (isHostError(thrown as Error)) this.verdict = { host: thrown };
      if (isStackOverflow(thrown)) this.overflowed = true;
    }
    if (this.verdict) return;
    if (thrown instanceof CommandFailure) {
      this.verdict = { failure: thrown };
    } else {
      const code = portable && isLimitError(thrown) ? "limit" : "application";
      const text = portable ? describePortably(thrown) : describeInVersion1(thrown);
      this.verdict = { failure: new CommandFailure(code, text.slice(0, failureLengthMax)) };
    }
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
