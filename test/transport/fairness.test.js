// Turns of the event loop are counted. A slow machine only lets fewer frames into each.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ClientMessage } from "../../dist/formats/generated/client.js";
import { encodeFrame } from "../../dist/net/frames.js";
import { Share, Turns } from "../../dist/net/turns.js";
import { until } from "../support/net.js";
import { ask, bothWays, network } from "./network.js";
import { forbid } from "../support/faults.js";

const QUERY = encodeFrame(ClientMessage, { body: { $case: "reportQuery", value: {} } });
/** Saved credit and one turn's, in the cheapest frames. Pauses between reads can save a little more. */
const FRAMES_PER_TURN_MAX = Math.ceil((3 * 4) / 0.03);

/** Gives a function for the number of the event loop's present turn. */
function countTurns(t) {
  let turn = 0;
  let next = setImmediate(function again() {
    turn++;
    next = setImmediate(again);
  });
  t.after(() => clearImmediate(next));
  return () => turn;
}

const mostInOne = (turns) => {
  const counts = new Map();
  for (const turn of turns) counts.set(turn, (counts.get(turn) ?? 0) + 1);
  return Math.max(...counts.values());
};

bothWays(
  "a key gets one share of the event loop, however many connections it floods",
  async (t) => {
    const net = await network(t, 1);
    const node = await net.start(0);
    const sockets = await Promise.all(Array.from({ length: 32 }, () => net.admitted(0)));
    const other = await net.admitted(0, net.otherUsers[0]);
    const turn = countTurns(t);
    const flood = [];
    let sentAt, servedAt;
    node.onMessage = (key) => {
      if (!net.user.key.equals(key)) servedAt = turn();
      else if (flood.push(turn()) === 1000) {
        sentAt = turn();
        other.write(QUERY);
      }
    };
    for (const socket of sockets) socket.write(Buffer.concat(Array(500).fill(QUERY)));
    await until("all arrive", () => node.requests.length === 32 * 500 + 1);
    assert.ok(mostInOne(flood) <= FRAMES_PER_TURN_MAX, `${mostInOne(flood)} frames in one turn`);
    assert.ok(flood.filter((at) => at > sentAt && at < servedAt).length < 8 * FRAMES_PER_TURN_MAX);
    assert.equal(new Set(node.requests.slice(0, 6000)).size >= 32, true);
  },
);

bothWays("a peer pays for the work that its frames cause, and loses none of them", async (t) => {
  const net = await network(t, 2);
  const [a, b] = [await net.start(0), await net.start(1)];
  await Promise.all([a.linked(1), b.linked(0)]);
  const turn = countTurns(t);
  const turns = [];
  a.onMessage = () => {
    turns.push(turn());
    a.transport.turns.charge(9);
  };
  for (let i = 0; i < 200; i++) b.transport.send(0, ask(i));
  await until("all arrive", () => a.messages.length === 200);
  assert.ok(mostInOne(turns) <= 2, `${mostInOne(turns)} frames in one turn`);
  assert.deepEqual(
    a.messages.map(({ value }) => value.height),
    [...Array(200).keys()],
  );
});

/** Parties that always have a frame of some cost, on a clock that only their work moves. */
function compete(t, costsMs, forMs) {
  let nowMs = 0;
  t.mock.method(performance, "now", () => nowMs);
  const turns = new Turns();
  const usedMs = costsMs.map(() => 0);
  return new Promise((resolve) => {
    for (const [party, costMs] of costsMs.entries()) {
      const share = new Share(turns);
      share.wait(function read() {
        if (nowMs >= forMs) return resolve(usedMs);
        while (!share.spent) {
          turns.run(share, () => (nowMs += costMs));
          usedMs[party] += costMs;
        }
        share.wait(read);
      });
    }
  });
}

test("busy parties get equal time, whatever their frames cost", async (t) => {
  const usedMs = await compete(t, [0.25, 1, 50], 3000);
  for (const ms of usedMs) assert.ok(ms > 850 && ms < 1150, usedMs.join());
});

test("a party alone gets all the time, and waits for no timer", async (t) => {
  forbid(t, globalThis, "setTimeout");
  assert.deepEqual(await compete(t, [10], 1000), [1000]);
});

bothWays("frames that wait for their turn are delivered though the sender has left", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0);
  node.onMessage = () => node.transport.turns.charge(20);
  const socket = await net.admitted(0);
  socket.on("data", () => {}).end(Buffer.concat(Array(20).fill(QUERY)));
  await until("it has left", () => node.departures.length === 1);
  assert.equal(node.requests.length, 20);
});
