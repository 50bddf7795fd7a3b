// An application that lets the runtime's errors escape. Node's versions word many of them differently.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";

export const MISHAPS = {
  "objects that differ": () => assert.deepEqual(["to"], ["to", "amount"]),
  "texts that differ": () => assert.equal("a\nb", "a\nc"),
  "an assertion with a message": () => assert.deepEqual({ a: 1 }, { a: 2 }, "unbalanced"),
  "a false value": () => assert.ok(0),
  /* Node 24 reads the call's line for its message, and cannot read one that begins in a comment
  with a \ in it. */ "a false value after a comment": () => assert.ok(0),
  "bad JSON": () => JSON.parse('{"to":}'),
  "a missing field": (order) => order.to.name,
  "bad UTF-8": () => new TextDecoder("utf-8", { fatal: true }).decode(Uint8Array.of(0xff)),
  "a read past the end": () => Buffer.alloc(1).readUInt32BE(0),
  "a bad URL": () => new URL("::"),
  "bad base64": () => atob("%"),
  "an unknown hash": () => createHash("none"),
  "a function that is cloned": () => structuredClone(() => {}),
  "a bad number": () => BigInt("1.5"),
};

export default {
  name: "mishaps",
  version: 1,
  /** A command is a mishap's name. Any other adds to a counter. */
  execute(command, { store }) {
    const count = String(Number(new TextDecoder().decode(store.get("count"))) + 1);
    store.put("count", count);
    MISHAPS[new TextDecoder().decode(command)]?.({});
    return new TextEncoder().encode(count);
  },
};
