// The commands that scenarios send, and ways to bring a message to an exact size.
import assert from "node:assert/strict";
import { concat, message, varint } from "../bytes.js";

export const KIB = 1024;
export const MIB = 1024 * KIB;

export const range = (count) => Array.from({ length: count }, (_, i) => i);
export const copies = (count, item) => Array(count).fill(item);

export const raw = (...parts) => ({ bytes: concat(...parts) });

/** A command of the scripted application. */
export const script = (...steps) => raw(JSON.stringify(steps));

/** Does nothing, and gives no bytes. */
export const NOTHING = script();

export const ROLES = { revoked: 0, reader: 1, writer: 2, admin: 3 };

export const access = {
  raw: (...parts) => ({ ...raw(...parts), target: 1 }),
  grant: (key, name, role) => access.raw(message({ 1: message({ 1: key, 2: name, 3: role }) })),
  list: (start) => access.raw(message({ 2: message({ 1: start }) })),
  snapshot: () => access.raw(message({ 3: 1 })),
};

/** No message of the protocol has a field with this number. */
const UNKNOWN_FIELD = 15;

/** Adds unknown fields, each of which costs a decoder one read. */
export function addReads(bytes, reads) {
  return concat(bytes, Buffer.alloc(2 * reads, message({ [UNKNOWN_FIELD]: 0 })));
}

/** Adds an unknown field that brings a message to this length. */
export function padTo(bytes, length) {
  const room = length - bytes.length - 1;
  const filler = Buffer.alloc(room - varint(room).length);
  const padded = concat(bytes, message({ [UNKNOWN_FIELD]: filler }));
  assert.equal(padded.length, length, "no one field gives this length");
  return padded;
}
