/** Notices when code asks for what differs between replicas: time, chance, locale or files. */
import crypto from "node:crypto";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";

type Callable = (...args: unknown[]) => unknown;

const LOCAL_TIME = ["FullYear", "Month", "Date", "Day", "Hours", "Minutes", "TimezoneOffset"];

const WATCHED: [owner: object, prefix: string, names: string[]][] = [
  [Date, "Date.", ["now"]],
  [Date.prototype, "Date's ", LOCAL_TIME.map((part) => `get${part}`)],
  [Date.prototype, "Date's ", ["toString", "toLocaleString", "toLocaleDateString"]],
  [String.prototype, "", ["localeCompare", "toLocaleLowerCase", "toLocaleUpperCase"]],
  [Number.prototype, "", ["toLocaleString"]],
  [fs, "fs.", ["existsSync", "readFileSync", "readdirSync", "statSync"]],
  [Math, "Math.", ["random"]],
  [performance, "performance.", ["now"]],
  [process.hrtime, "process.hrtime.", ["bigint"]],
  [process, "process.", ["hrtime", "uptime"]],
  [crypto, "crypto.", ["randomBytes", "randomFillSync", "randomInt", "randomUUID"]],
  [globalThis.crypto, "crypto.", ["getRandomValues", "randomUUID"]],
  [
    globalThis,
    "",
    ["Date", "fetch", "queueMicrotask", "setImmediate", "setInterval", "setTimeout"],
  ],
];

/** Runs `action`, and gives the first such function that it called. */
export function watchAmbient<T>(action: () => T): { value: T; called: string | undefined } {
  let called: string | undefined;
  const undo: (() => void)[] = [];
  for (const [owner, prefix, names] of WATCHED) {
    for (const name of names) {
      const before = Object.getOwnPropertyDescriptor(owner, name);
      const value = new Proxy(Reflect.get(owner, name) as Callable, {
        apply(original, self, args: unknown[]): unknown {
          called ??= `${prefix}${name}()`;
          return Reflect.apply(original, self, args);
        },
        construct(original, args: unknown[], target): object {
          // A Date made from given numbers reads no clock.
          if (args.length === 0) called ??= `new ${name}()`;
          return Reflect.construct(original, args, target) as object;
        },
      });
      Object.defineProperty(owner, name, { value, configurable: true, writable: true });
      undo.push(() => {
        if (before) Object.defineProperty(owner, name, before);
        else Reflect.deleteProperty(owner, name);
      });
    }
  }
  syncBuiltinESMExports();
  try {
    const value = action();
    return { value, called };
  } finally {
    for (const restore of undo.reverse()) restore();
    syncBuiltinESMExports();
  }
}
