/** What an application author writes, and what the engine hands to it. */
import type { RoleName } from "../formats/cluster/configuration.js";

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

export interface ScanPage {
  /** In byte order of their keys. A page may end early because of its size. */
  readonly entries: { readonly key: Uint8Array; readonly value: Uint8Array }[];
  /** The `start` of the next page, or undefined after the last. */
  readonly next: Uint8Array | undefined;
}

/** The replicated state. Strings are taken as UTF-8. Never modify bytes given to it or by it. */
export interface Store {
  get(key: Uint8Array | string): Uint8Array | undefined;
  put(key: Uint8Array | string, value: Uint8Array | string): void;
  delete(key: Uint8Array | string): void;
  scan(options?: ScanOptions): ScanPage;
}

export interface CommandContext {
  readonly store: Store;
  /** The public key that signed the command, in hexadecimal. */
  readonly client: string;
  /** A reader's command fails if it writes. */
  readonly role: RoleName;
  /** The block that the command is in. */
  readonly height: number;
  /** The command's place among all that the cluster has run, from 1. */
  readonly sequence: number;
}

export interface Application {
  readonly name: string;
  /** Replicas with different versions refuse each other. */
  readonly version: number;
  /**
   * Must be synchronous, and depend only on its arguments. It may be run more than once for a
   * command, so it must keep all of its state in the store. A throw undoes the command's writes.
   */
  execute(command: Uint8Array, context: CommandContext): Uint8Array;
}

/** Checks the shape of an application, and gives `execute` its types. */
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
