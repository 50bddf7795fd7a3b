// An application that makes large writes and results from small commands. It is part of the golden
// logs' input, so what its present steps do must never change.
//
// A command is a JSON list of steps, each a name and its arguments. The result is what the steps
// give, joined by "; ", unless one of them is `result` or `return`.
import { createHash } from "node:crypto";

const ERRORS = { Error, TypeError, RangeError, SyntaxError, ReferenceError, URIError, EvalError };

/** A number stands for so many bytes, and `{ hex }` for those bytes. Anything else is itself. */
function bytesOf(given) {
  if (typeof given === "number") return Buffer.alloc(given, "v");
  return given?.hex === undefined ? given : Buffer.from(given.hex, "hex");
}

function show(bytes) {
  if (bytes === undefined) return "none";
  if (bytes.length > 16) return `${bytes.length} bytes`;
  return escape(Buffer.from(bytes).toString("latin1"));
}

const STEPS = {
  get: ({ store }, key) => show(store.get(bytesOf(key))),
  put: ({ store }, key, value) => store.put(bytesOf(key), bytesOf(value)),
  delete: ({ store }, key) => store.delete(bytesOf(key)),

  /** Writes numbered rows, whose values take these lengths in turn. */
  rows({ store }, prefix, count, lengths) {
    for (let i = 0; i < count; i++) {
      store.put(prefix + String(i).padStart(5, "0"), Buffer.alloc(lengths[i % lengths.length], i));
    }
  },

  scan({ store }, options) {
    const { prefix, start, end, limit } = options ?? {};
    const { entries, next } = store.scan(
      options && { prefix: bytesOf(prefix), start: bytesOf(start), end: bytesOf(end), limit },
    );
    const hash = createHash("sha256");
    for (const { key, value } of entries) hash.update(key).update(value);
    const span = `${show(entries[0]?.key)} to ${show(entries.at(-1)?.key)}`;
    return `${entries.length} rows, ${span}, next ${show(next)}, ${hash.digest("hex").slice(0, 8)}`;
  },

  context: ({ client, role, height, sequence }) => `${role} ${client} ${height} ${sequence}`,

  /** Gives what the last run gave. */
  times(context, count, step) {
    for (let i = 1; i < count; i++) run(context, step);
    return run(context, step);
  },

  try(context, step) {
    try {
      return run(context, step);
    } catch {
      return "caught";
    }
  },

  error(_, kind, text) {
    throw new ERRORS[kind](text);
  },
  throw(_, value) {
    throw value;
  },
  recurse: (context) => STEPS.recurse(context) + 1,
};

function run(context, [name, ...args]) {
  return STEPS[name](context, ...args);
}

export const scriptedApp = {
  name: "scripted",
  version: 1,
  execute(command, context) {
    const given = [];
    for (const step of JSON.parse(Buffer.from(command).toString())) {
      if (step[0] === "result") return Buffer.alloc(step[1], "r");
      if (step[0] === "return") return step[1];
      given.push(run(context, step));
    }
    return Buffer.from(given.filter((text) => text !== undefined).join("; "));
  },
};
