/** Notices when code asks for what differs between replicas: time, chance, locale or files. */
import crypto from "node:crypto";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { intercept, type Interception } from "./intercept.js";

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
  const restore = intercept(
    WATCHED.flatMap(([owner, prefix, names]) =>
      names.map((name): Interception => ({
        owner,
        name,
        around(call, args, isNew) {
          if (!isNew) called ??= `${prefix}${name}()`;
          // A Date made from given numbers reads no clock.
          else if (args.length === 0) called ??= `new ${name}()`;
          return call(args);
        },
      })),
    ),
  );
  syncBuiltinESMExports();
  try {
    const value = action();
    return { value, called };
  } finally {
    restore();
    syncBuiltinESMExports();
  }
}
