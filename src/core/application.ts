/** What an application author writes, and what the engine hands to it. */
import type { RoleName } from "../formats/cluster/configuration.js";

/** Which rows a scan gives. With no option, it begins at the first key. */
export interface ScanOptions {
  /** Only keys that begin with this. */
  readonly prefix?: Uint8Array | string;
  /** Only keys at or after this. */
  readonly start?: Uint8Array | string;
  /** Only keys before this. */
  readonly end?: Uint8Array | string;
  /** At most this many entries: 1,000 by default, 10,000 at most. */
  readonly limit?: number;
}

/** One page of a scan. */
export interface ScanPage {
  /** In byte order of their keys. A page may end early because of its size. */
  readonly entries: {
    /** The row's key. */
    readonly key: Uint8Array;
    /** What is stored under it. */
    readonly value: Uint8Array;
  }[];
  /** The `start` of the next page, or undefined after the last. */
  readonly next: Uint8Array | undefined;
}

/** The replicated state. Strings are taken as UTF-8. Never modify bytes given to it or by it. */
export interface Store {
  /** What is stored under a key, or undefined. It sees the command's own writes. */
  get(key: Uint8Array | string): Uint8Array | undefined;
  /** Stores a value of up to 1 MiB and 256 bytes, under a key of 1 to 4,352 bytes. */
  put(key: Uint8Array | string, value: Uint8Array | string): void;
  /** Removes a key, if it is there. */
  delete(key: Uint8Array | string): void;
  /** One page of a range of keys. It sees the command's own writes. A command may scan 64 times. */
  scan(options?: ScanOptions): ScanPage;
}

/** All that a command may depend on, besides its own bytes. */
export interface CommandContext {
  /** The replicated state. Use it only while `execute` runs. */
  readonly store: Store;
  /** The public key that signed the command, in hexadecimal. */
  readonly client: string;
  /** What the caller's key may do. A reader's command fails if it writes. */
  readonly role: RoleName;
  /** The block that the command is in. */
  readonly height: number;
  /**
   * The command's place among all that the cluster has run, from 1. A restore can make it jump to
   * about 2^51, so store it in 64 bits.
   */
  readonly sequence: number;
  /**
   * True from version 2 of the cluster file on, where the key-value store refuses a command that is
   * not canonical. Pass it on with the rest if you call `kvApp.execute`.
   */
  readonly strictEncoding?: boolean;
}

/** A deterministic service, which every replica runs on the same commands in the same order. */
export interface Application {
  /** 1 to 64 letters, digits, ".", "_" or "-". A data directory belongs to one name. */
  readonly name: string;
  /** A whole number below 2^32. Replicas with different versions refuse each other. */
  readonly version: number;
  /**
   * Runs a command and gives its result. Must be synchronous, and depend only on its arguments. It
   * may be run more than once for a command, so it must keep all of its state in the store. A throw
   * undoes the command's writes.
   */
  execute(command: Uint8Array, context: CommandContext): Uint8Array;
}

/** Checks the shape of an application, and gives `execute` its types. Throws `TypeError`. */
export function defineApp(app: Application): Application {
  const { name, version, execute } = (app ?? {}) as Partial<Application>;
  if (typeof name !== "string" || !/^[\w.-]{1,64}$/.test(name)) {
    throw new TypeError(
      'An application needs a "name" of 1 to 64 letters, digits, ".", "_" or "-"',
    );
  }
  if (
    typeof version !== "number" ||
    !Number.isInteger(version) ||
    version < 0 ||
    version >= 2 ** 32
  ) {
    throw new TypeError(`Application "${name}" needs a "version" that is a whole number`);
  }
  if (typeof execute !== "function" || execute.constructor.name === "AsyncFunction") {
    throw new TypeError(`Application "${name}" needs a synchronous "execute" function`);
  }
  return app;
}

/** Marks a `LimitError`, of which a pack holds its own class. */
const LIMIT = Symbol.for("destiny-bft.limit");

/**
 * Thrown by `execute`, fails the command with the code `limit`. In a version 1 cluster the code is
 * `application`, as for any other error.
 */
export class LimitError extends Error {
  /** The name of the class. */
  override readonly name = "LimitError";

  static {
    Object.defineProperty(this.prototype, LIMIT, { value: true });
  }
}

export function isLimitError(thrown: unknown): boolean {
  return typeof thrown === "object" && thrown !== null && LIMIT in thrown;
}

/** Under this key a pack's application holds its hash. */
const PACK = Symbol.for("destiny-bft.pack");

/** The SHA-256 of the pack that an application came from, in hexadecimal, if it is packed. */
export function packOf(app: object): string | undefined {
  // An application that only inherits from a pack's is other code.
  const hash: unknown = Object.getOwnPropertyDescriptor(app, PACK)?.value;
  return typeof hash === "string" ? hash : undefined;
}

const poolSafe = new WeakSet<Application["execute"]>();

/**
 * Says that an application never looks past the bytes that it is given, nor changes a command. So
 * values may lie in Node's shared pool, and a command in its batch, which saves a fifth of a put. Code
 * that wraps its `execute` does not inherit this.
 */
export function markPoolSafe({ execute }: Application): void {
  poolSafe.add(execute);
}

export function isPoolSafe({ execute }: Application): boolean {
  return poolSafe.has(execute);
}
