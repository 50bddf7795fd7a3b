// Client sessions: the outcomes of requests, what a session may hold, and which one is evicted.
import assert from "node:assert/strict";
import { gives, unreached } from "../recording/claims.js";
import { ADMIN, again, clientKey, READER, WRITER } from "../recording/clients.js";
import { access, copies, MIB, NOTHING, range, script } from "../recording/commands.js";
import { deletions, isEvicted, sessionRow } from "../recording/rows.js";

const say = (text) => gives(script(["put", "said", text], ["get", "said"]), text);

export const outcomes = {
  cluster: { protocol: "hybster" },
  write(log) {
    const session = log.session();
    const first = session.request([say("a"), say("b")]);
    const second = session.request([say("c")], { acknowledged: 0 });
    log.block([first, again(first), second]);
    log.block([again(second), again(first)]);

    // Other commands, or another target, under numbers that have run get the stored results.
    const stored = { first: 2, acknowledged: 0, repeat: true };
    log.block([
      session.request([gives(say("other"), "c")], stored),
      session.request([gives(access.list(), "c"), unreached(access.list())], stored),
      session.request([say("b")], { first: 1, acknowledged: 0, outcome: "released" }),
      session.request([say("gap")], { first: 4, acknowledged: 0, outcome: "retry" }),
    ]);

    // Results are released only once all of their request's commands are acknowledged.
    log.block([session.request([], { acknowledged: 1 }), again(first)]);
    log.block([session.request([], { acknowledged: 2 }), again(first, "released"), again(second)]);
    log.check((block) => assert.equal(deletions(block, "\0r"), 1));
    log.block([session.request([say("d")], { acknowledged: 1000 }), again(second, "released")]);
    log.block([session.request([], { first: 99 })]);

    // A session may name the block that opens it, and no later one.
    const height = log.height + 1;
    log.block([
      log.session(WRITER, height).request([say("now")]),
      log.session(WRITER, height + 1).request([say("future")], { outcome: "expired" }),
      log.session(WRITER, height + 1).request([], { outcome: "expired" }),
      log.session().request([say("late")], { first: 1, outcome: "retry" }),
      log.session(clientKey("stranger")).request([say("who")], { outcome: "unauthorized" }),
    ]);

    // Access commands take no place in the application's sequence.
    const context = (role, sequence) =>
      gives(script(["context"]), new RegExp(`^${role} \\w{64} ${log.height + 1} ${sequence}$`));
    log.block([
      log.session(READER).request([context("reader", 6)]),
      log.session(ADMIN).request([access.list()]),
      log.session(ADMIN).request([context("admin", 7)]),
    ]);
    log.snapshot();
  },
};

export const sessionLimits = {
  cluster: { protocol: "linear-hybster" },
  write(log) {
    const keeping = { acknowledged: 0 };
    const hoarder = log.session();
    log.block([
      ...range(64).map(() => hoarder.request([NOTHING], keeping)),
      hoarder.request([NOTHING], { ...keeping, outcome: "retry" }),
    ]);
    log.block([
      hoarder.request([], keeping),
      hoarder.request([NOTHING], { ...keeping, first: 63, repeat: true }),
      hoarder.request([NOTHING], { acknowledged: 1 }),
      hoarder.request([NOTHING], { acknowledged: 1, outcome: "retry" }),
    ]);

    // A stored reply with one long result takes 38 bytes more than the result.
    const storing = (bytes) => [script(["result", bytes - 38])];
    for (const short of [1, 0]) {
      const session = log.session();
      const sizes = [2 * MIB, 2 * MIB - short];
      log.block(sizes.map((bytes) => session.request(storing(bytes), keeping)));
      log.check((block) => assert.deepEqual(sessionRow(block, session).replyBytes, sizes));
      log.block([session.request([NOTHING], { ...keeping, outcome: short ? "ran" : "retry" })]);
      log.block([session.request([NOTHING])]);
    }

    // A request stops once its results, at 16 bytes more each, reach 2 MiB.
    const session = log.session();
    const reaching = (bytes) => [...copies(2, NOTHING), script(["result", bytes - 3 * 16])];
    log.block([session.request([...reaching(2 * MIB - 1), NOTHING, unreached(NOTHING)])]);
    const cutShort = session.request([...reaching(2 * MIB), unreached(NOTHING)]);
    log.block([cutShort]);
    log.block([again(cutShort), session.request([NOTHING])]);
    log.snapshot();
  },
};

export const eviction = {
  cluster: { protocol: "pbft", rules: { sessionsPerKey: 20 } },
  write(log) {
    const newcomer = () => log.session(WRITER, log.height + 1);
    const seated = range(20).map(newcomer);
    log.block(seated.map((session) => session.request([say("hello")])));
    log.check((block) => assert.equal(deletions(block, "\0s"), 0));

    // The 21st session samples seats 0, 2, 5, 7, 10, 12, 15 and 17, and takes the least recently
    // active. Idle seats outside the sample are safe.
    log.block([0, 2, 5, 7, 10, 12, 15].map((seat) => seated[seat].request([])));
    log.block([newcomer().request([say("in")])]).check((block) => {
      assert.ok(isEvicted(block, seated[17]));
      assert.deepEqual([deletions(block, "\0s"), deletions(block, "\0r")], [1, 1]);
    });

    // Sessions as old as the evicted one cannot open any more. Those that are seated go on.
    log.block([
      seated[17].request([say("back")], { outcome: "expired" }),
      log.session(WRITER, 1).request([], { outcome: "expired" }),
      seated[19].request([say("still")]),
      log.session(READER, 1).request([NOTHING]),
    ]);

    // The sample moves on with each opening, and a tie goes to its first seat.
    log.block([log.session(WRITER, 2).request([])]);
    log.check((block) => assert.ok(isEvicted(block, seated[1])));
    for (const count of [1, 2, 3, 5, 8, 4]) {
      log.block(range(count).map(() => newcomer().request([NOTHING])));
      log.check((block) => assert.equal(deletions(block, "\0s"), count));
    }
    log.snapshot();
  },
};

export const lateEviction = {
  cluster: { protocol: "hybster", rules: { sessionsPerKey: 1 } },
  write(log) {
    // The height at which the evicted session opened is read from its key, and needs two bytes.
    while (log.height < 257) log.block([]);
    const evicted = log.session(WRITER, 257);
    log.block([
      evicted.request([say("old")]),
      log.session(WRITER, 0).request([]),
      log.session(WRITER, 257).request([], { outcome: "expired" }),
      log.session(WRITER, 258).request([]),
    ]);
    log.check((block) => assert.ok(isEvicted(block, evicted)));
    log.snapshot();
  },
};

export const smallTable = {
  cluster: { protocol: "destiny", rules: { sessionsPerKey: 3 } },
  write(log) {
    // With fewer seats than samples, every seat is looked at.
    const [a, b, c] = log.open(3);
    log.block([a.request([say("a")]), b.request([say("b")])]);
    const d = log.session(WRITER, 3);
    log.block([d.request([say("d")])]).check((block) => assert.ok(isEvicted(block, c)));

    // A session can be opened and evicted within one block.
    const brief = range(5).map(() => log.session(WRITER, 4));
    log.block([
      ...brief.slice(0, 4).map((session) => session.request([say("brief")])),
      brief[4].request([], { outcome: "expired" }),
    ]);
    log.check((block) => assert.equal(brief.filter((one) => isEvicted(block, one)).length, 1));
    log.snapshot();
  },
};

/** Which results lie in their session's row, and which have one of their own. */
export const smallResults = {
  cluster: { version: 2, protocol: "hybster" },
  write(log) {
    const keeping = { acknowledged: 0 };
    const ownRows = (count) => (block) =>
      assert.equal([...block.writes.keys()].filter((key) => key.startsWith("\0r")).length, count);
    // A stored reply with one short result takes 36 bytes more than the result.
    for (const [bytes, rows] of [
      [128, 0],
      [129, 1],
    ]) {
      const session = log.session();
      const request = session.request([script(["result", bytes - 36])]);
      log.block([request, again(request)]).check(ownRows(rows));
      log.block([again(request)]).check(ownRows(0));
      log.block([session.request([NOTHING])]).check(ownRows(rows));
    }

    const session = log.session();
    log.block(range(4).map(() => session.request([NOTHING], keeping))).check(ownRows(0));
    log.block([session.request([NOTHING], keeping)]).check(ownRows(1));
    log.block([session.request([NOTHING])]).check(ownRows(1));
  },
};
