// Preloaded into a replica. The parent's message `{ fault }` sets one, and is echoed once it holds.
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { Sessions } from "../../dist/core/rules/sessions.js";
import { Transport } from "../../dist/net/transport.js";

let fault;
const held = [];

process.on("message", (message) => {
  ({ fault } = message);
  for (const resume of held.splice(0)) resume();
  process.send(message);
});

// This disk is never quick, so its syncs stay off the main thread.
const { fdatasync } = fs;
fs.fdatasync = (fd, done) => {
  if (fault === "disk") held.push(() => fdatasync(fd, done));
  else fdatasync(fd, (error) => setTimeout(done, 3, error));
};
syncBuiltinESMExports();

// Results are stored, and so covered by the digest. Only damage to them since can make them differ.
const { recall } = Sessions.prototype;
Sessions.prototype.recall = function (...args) {
  const stored = recall.apply(this, args);
  return fault === "stored results" ? { ...stored, commandsRoot: randomBytes(32) } : stored;
};

/** It hears nobody, and has seen everyone compute each of the last blocks differently. */
function lie({ body }) {
  if (fault !== "lies" || !body.value.health) return { body };
  const { health, height } = body.value;
  const everyone = [0, 1, 2, 3, 2 ** 32 - 1];
  const mark = (back) => ({ height: Math.max(0, height - back), digest: 1, results: 1 });
  const differences = everyone.map((peer, i) => ({ peer, mark: mark(i), resultsOnly: false }));
  const lies = { ...health, unheard: everyone, head: mark(0), differences };
  return { body: { ...body, value: { ...body.value, heard: [], health: lies } } };
}

const { send, broadcast, reply } = Transport.prototype;
/** A client that gets no reply asks again, and is answered from the stored results. */
const LOST = { votes: "instance", "stored results": "reply" };
const isLost = ({ body }) => body.$case === LOST[fault];
Object.assign(Transport.prototype, {
  send(to, message) {
    if (!isLost(message)) send.call(this, to, lie(message));
  },
  broadcast(message) {
    if (!isLost(message)) broadcast.call(this, message);
  },
  reply(connection, message) {
    if (!isLost(message)) reply.call(this, connection, lie(message));
  },
});
