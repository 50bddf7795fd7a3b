// The built-in key-value store: its commands, its limits and its failure texts.
import assert from "node:assert/strict";
import { concat, fieldsOf, message } from "../bytes.js";
import { fails, gives } from "../recording/claims.js";
import { READER } from "../recording/clients.js";
import { addReads, copies, KIB, MIB, range, raw } from "../recording/commands.js";

const command = (number, fields) => raw(message({ [number]: message(fields) }));
const bytesOf = (commands) => commands.map(({ bytes }) => bytes);

const put = (key, value) => command(1, { 1: key, 2: value });
const get = (key) => command(2, { 1: key });
const del = (key) => command(3, { 1: key });
const incr = (key, by) => command(4, { 1: key, 2: by });
const list = ({ prefix, start, limit }) => command(5, { 1: prefix, 2: start, 3: limit });
const txn = ({ compare = [], success = [], failure = [] }) =>
  command(6, { 1: compare, 2: bytesOf(success), 3: bytesOf(failure) });

/** By their numbers on the wire. */
const RELATIONS = ["=", "!=", "<", "<=", ">", ">="];
const byValue = (key, relation, value) => message({ 1: key, 2: relation, 3: value });
const byRevision = (key, relation, revision) => message({ 1: key, 2: relation, 4: revision });

const letters = (count) => "k".repeat(count);
const result = (revision, value) => message({ 1: revision, 2: value });
const refused = (one, text) => fails(one, `application: ${text}`);
const valued = (one, value) => gives(one, (got) => assert.equal(`${fieldsOf(got)(2)[0]}`, value));
const entries = (one, count) => gives(one, (got) => assert.equal(fieldsOf(got)(1).length, count));
const holds = (compare, expected) =>
  gives(txn({ compare, success: [get("a")], failure: [get("absent")] }), (got) =>
    assert.equal(fieldsOf(got)(1)[0] === 1, expected),
  );

const NO_COMMAND = "This is not a command of the key-value store. Does the cluster need an --app?";

function basics(run) {
  run(
    gives(put("a", "one"), result(1)),
    gives(get("a"), result(1, "one")),
    gives(get("absent"), 0),
    gives(put("empty", ""), result(4)),
    gives(put("unset"), result(5)),
    gives(get("empty"), result(4)),
    gives(del("unset"), result(5)),
    gives(del("unset"), 0),
    gives(put("a", "m"), result(9)),
  );
  // Revisions of more than one byte.
  run(...copies(300, get("absent")), gives(put("b", "two"), result(310)));
  run(gives(get("b"), result(310, "two")), put(concat([0, 255]), concat([255, 0])));
}

function comparisons(run) {
  // Key "a" has the value "m" and revision 9.
  for (const [relation, name] of RELATIONS.entries()) {
    const unequal = name === "!=";
    const expected = [">", "=", "<"].map((sign) => name.includes(sign) !== unequal);
    run(
      ...["l", "m", "ma"].map((value, i) => holds([byValue("a", relation, value)], expected[i])),
      ...[8, 9, 10].map((number, i) => holds([byRevision("a", relation, number)], expected[i])),
      holds([byValue("absent", relation, "")], unequal),
      holds([byValue("empty", relation, "")], expected[1]),
      holds([byRevision("absent", relation, 0)], expected[1]),
    );
  }
  run(
    holds([], true),
    holds([byValue("a", 0, "m"), byValue("b", 0, "other")], false),
    txn({ success: [put("t", "1"), incr("t", "41"), get("t"), del("b"), get("b")] }),
    refused(txn({ compare: [byValue("a", 6, "")] }), "A comparison has an unknown relation"),
    refused(txn({ compare: [message({ 1: "a" })] }), "A comparison needs a value or a revision"),
    refused(txn({ failure: [list({})] }), "An operation must be put, get, del or incr"),
    fails(txn({ success: [put("t", "undone"), incr("t")] }), /not a counter/),
    valued(get("t"), "42"),
  );
}

function counters(run) {
  const [max, min] = [2n ** 63n - 1n, -(2n ** 63n)];
  const passing = "The counter would pass the signed 64-bit limit";
  run(
    valued(incr("n"), "1"),
    valued(incr("n", "-03"), "-2"),
    valued(incr("n", "-0"), "-2"),
    valued(incr("high", `${max}`), `${max}`),
    refused(incr("high"), passing),
    valued(incr("low", `${min}`), `${min}`),
    valued(incr("low", "0"), `${min}`),
    refused(incr("low", "-1"), passing),
  );
  const spoilt = [`${max + 1n}`, `${min - 1n}`, `${min}0`, "0".repeat(20), "+1", "1.0", "1\n", "-"];
  const badAmount = "The amount to add must be a signed 64-bit whole number";
  const badValue = "The key's value is not a counter: a signed 64-bit number in decimal";
  run(...spoilt.map((by) => refused(incr("", by), badAmount)));
  run(...[...spoilt, ""].flatMap((value) => [put("n", value), refused(incr("n"), badValue)]));
  run(put("n", "0".repeat(19)), valued(incr("n"), "1"));
}

function listing(run) {
  const puts = range(1001).map((i) => put(`list/${String(i).padStart(4, "0")}`, `${i % 10}`));
  const lists = [
    entries(list({ prefix: "list/" }), 1000),
    entries(list({ prefix: "list/", limit: 1001 }), 1001),
    entries(list({ prefix: "list/", start: "list/0999" }), 2),
    entries(list({ limit: 1 }), 1),
    entries(list({ prefix: "nothing" }), 0),
  ];
  run(txn({ success: puts }), ...lists);
  run(...lists);
}

/** A put has a decoder of its own, which must agree with the general one. */
function encodings(run) {
  const tagged = (outer, key, value) => raw([outer, 6, key, 1], "e", [value, 1], "v");
  const malformed = [
    ...[0x09, 0x0b].map((tag) => tagged(tag, tag, 0x12)),
    ...[0x11, 0x13].map((tag) => tagged(0x0a, 0x0a, tag)),
    raw(""),
    raw("text"),
    raw(put("e", "v").bytes.subarray(0, -1)),
    command(7, {}),
  ];
  run(
    tagged(0x0a, 0x0a, 0x12),
    ...malformed.map((one) => refused(one, NO_COMMAND)),
    raw([0x0a, 0x86, 0, 0x0a, 1], "f", [0x12, 1], "v"), // A length longer than it need be.
    raw(message({ 1: concat(message({ 2: "v" }), message({ 1: "g" })) })),
    valued(raw(put("h", "never").bytes, get("g").bytes), "v"),
    ...[127, 128, 16_383, 16_384].map((bytes) => put("i", letters(bytes))),
  );
}

export const kvCommands = {
  cluster: { protocol: "destiny", app: "kv" },
  write(log) {
    const session = log.session();
    const run = (...commands) => log.block([session.request(commands)]);
    for (const part of [basics, comparisons, counters, encodings, listing]) part(run);

    const writes = [put("a", ""), del("absent"), incr("n"), txn({ success: [del("a")] })];
    const denied = writes.map((one) => fails(one, "forbidden: this key may only read"));
    const reads = [get("a"), list({ limit: 2 }), txn({ success: [get("a")], failure: [del("a")] })];
    log.block([log.session(READER).request([...denied, ...reads])]);
    log.snapshot();
  },
};

export const kvLimits = {
  cluster: { protocol: "dqsbft", app: "kv" },
  write(log) {
    const session = log.session();
    const run = (...commands) => log.block([session.request(commands)]);
    /** A command on its limit, and one that is past it. */
    const bounded = (make, limit, what, unit) => [
      make(limit),
      refused(make(limit + 1), `The ${what} has ${limit + 1} ${unit}; the limit is ${limit}`),
    ];

    const comparing = (key) => txn({ compare: [byRevision(key, 0, 0)] });
    const inBranch = (key) => txn({ failure: [get(key)] });
    for (const make of [(key) => put(key, "1"), get, incr, del, comparing, inBranch]) {
      run(
        ...bounded((bytes) => make(letters(bytes)), 4 * KIB, "key", "bytes"),
        refused(make(""), "The key is empty; a key has 1 to 4096 bytes"),
      );
    }
    run(...bounded((bytes) => put("big", letters(bytes)), MIB, "value", "bytes"));
    const against = (bytes) => txn({ compare: [byValue("big", 0, letters(bytes))] });
    run(...bounded(against, MIB, "value", "bytes"));
    run(
      ...bounded((bytes) => list({ prefix: letters(bytes) }), 4 * KIB, "prefix", "bytes"),
      ...bounded((bytes) => list({ start: letters(bytes) }), 4 * KIB + 1, "start key", "bytes"),
      ...bounded((limit) => list({ limit }), 10_000, "page", "entries"),
    );

    const operations = (count) =>
      txn({ success: copies(1000, get("x")), failure: copies(count - 1000, get("x")) });
    const compares = (count) => txn({ compare: copies(count, byRevision("x", 0, 0)) });
    run(
      ...bounded(operations, 1024, "transaction", "operations"),
      ...bounded(compares, 1024, "transaction", "comparisons"),
    );

    // Values of exactly 2 MiB pass the store's own check, and their wrapping fails the engine's.
    const reading = (...keys) => txn({ success: keys.map(get) });
    run(
      put("byte", "1"),
      fails(reading("big", "big"), `limit: a result may have at most ${2 * MIB} bytes`),
      refused(
        reading("big", "big", "byte"),
        `The transaction's result passes the limit of ${2 * MIB} bytes`,
      ),
    );

    // A command may take 65,536 reads, of which a get takes 4.
    const withReads = (reads) => raw(addReads(get("byte").bytes, reads - 4));
    run(valued(withReads(65_536), "1"), refused(withReads(65_537), NO_COMMAND));
    log.snapshot();
  },
};
