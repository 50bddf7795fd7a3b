// The CPU time that a replica's network takes on each of its threads, with no core behind it.
import { fork } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Command, Option } from "commander";
import { seconds } from "../dist/cli/flags.js";
import { ed25519Key } from "../dist/crypto/ed25519.js";
import { sha256 } from "../dist/crypto/sha256.js";
import { LinkThread } from "../dist/host/network/link-thread.js";
import { routeOf } from "../dist/host/traffic.js";
import { Transport } from "../dist/net/transport.js";
import { freePorts } from "../dist/tools/bench/ports.js";
import { table } from "../dist/tools/bench/report.js";
import * as messages from "./network/messages.js";
import * as script from "./support/script.js";

const { PEERS, CONNECTIONS, BATCH_BYTES } = messages;

const votes = (title, peers, inFlight) => ({
  title,
  far: { peers, sends: "vote", inFlight },
  answer: ({ transport }, from) => transport.send(from, messages.vote()),
});

/** In each round the far end `sends` one message, and `answer` deals with it. */
const LOADS = {
  broadcast: {
    title: `Broadcast 100 KiB to ${PEERS} peers`,
    far: { peers: PEERS, sends: "vote", inFlight: 4, together: true },
    sentBytes: PEERS * BATCH_BYTES,
    answer: ({ transport }) => transport.broadcast(messages.proposal()),
  },
  "short-broadcast": {
    title: "The same, to two",
    far: { peers: 2, sends: "vote", inFlight: 4, together: true },
    answer: ({ transport }) => transport.broadcast(messages.proposal()),
  },
  proposals: {
    title: "Receive and hash 100 KiB, and vote",
    far: { peers: 8, sends: "proposal", inFlight: 4 },
    answer({ transport, hash }, from, { body }) {
      hash(body.value.body.value.body.value.payload);
      transport.send(from, messages.vote());
    },
  },
  votes: votes("Receive a vote and send one, eight to a write", PEERS, 8),
  "lone-votes": votes("The same, one to a write", PEERS, 1),
  "one-vote": votes("The same, one to a turn", 1, 1),
  requests: {
    title: "Receive and hash a put, and reply",
    far: { peers: 0, sends: "submit", inFlight: 32 },
    answer({ transport, hash }, connection, { body }) {
      hash(body.value.request.body);
      transport.reply(connection, messages.reply());
    },
  },
};

const threadIds = () => readdirSync("/proc/self/task");
const cpuUsOf = (thread) =>
  parseInt(readFileSync(`/proc/self/task/${thread}/schedstat`, "latin1")) / 1000;

function identity() {
  const seed = randomBytes(32);
  return { seed, key: ed25519Key(seed).publicKey };
}

async function measure({ far, answer }, threaded, flags, signal) {
  const address = { host: "127.0.0.1", port: await freePorts(1) };
  const terms = { fingerprint: randomBytes(32), protocol: "destiny" };
  const [own, ...peers] = Array.from({ length: 1 + far.peers }, identity);
  const ignore = () => {};
  let rounds = 0;
  const onMessage = (from, message) => (rounds++, answer(node, from, message));
  const transport = new Transport({
    id: 0,
    seed: own.seed,
    // The peers dial. Their name is never found, so this end does not.
    replicas: [own, ...peers].map(({ key }, id) => ({ id, key, host: "far.invalid", port: 1 })),
    lookup: ignore,
    terms,
    routeOf: (message) => routeOf(terms.protocol, 0, message),
    openLinks: threaded ? (options) => new LinkThread(options, console.error) : undefined,
    events: {
      ...{ onPeerUp: ignore, onPeerDown: ignore, onPeerTrouble: ignore },
      ...{ onRefusal: ignore, onClientClosed: ignore, height: () => 0, knowsClient: () => true },
      onPeerMessage: onMessage,
      onClientMessage: (connection, _, message) => onMessage(connection, message),
    },
  });
  const node = { transport, hash: transport.decoder.sparing(sha256) };
  const child = fork(new URL("./network/far.js", import.meta.url), { serialization: "advanced" });
  const exited = once(child, "exit");
  try {
    const before = new Set(threadIds());
    const started = transport.start(address);
    const thread = threadIds().find((id) => !before.has(id));
    await started;
    const ends = far.peers
      ? peers.map(({ seed }, i) => ({ seed, replica: i + 1 }))
      : Array(CONNECTIONS).fill({ seed: identity().seed });
    child.send({ ...far, address, terms, ends });
    const read = () => [rounds, cpuUsOf(process.pid), threaded ? cpuUsOf(thread) : 0];
    await sleep(1000 * flags.warmUp, undefined, { signal });
    const first = read();
    await sleep(1000 * flags.seconds, undefined, { signal });
    const [count, mainUs, networkUs] = read().map((value, i) => value - first[i]);
    if (count === 0) throw new Error("No round ended in the time. Raise --warm-up");
    return { rounds: count, mainUs: mainUs / count, networkUs: networkUs / count };
  } finally {
    child.kill();
    await Promise.all([exited, transport.close()]);
  }
}

async function main(flags, signal) {
  const conditions = script.conditions();
  const results = [];
  for (const load of flags.load ? [flags.load] : Object.keys(LOADS)) {
    script.note(LOADS[load].title);
    const alone = await measure(LOADS[load], false, flags, signal);
    results.push({ load, alone, threaded: await measure(LOADS[load], true, flags, signal) });
  }
  const rows = results.map(({ load, alone, threaded }) => [
    LOADS[load].title,
    ...[alone.mainUs, threaded.mainUs, threaded.networkUs].map((us) => us.toFixed(1)),
  ]);
  console.log(table([["CPU in µs to", "No threads", "Main thread", "Network thread"], ...rows]));
  for (const { load, threaded } of results.filter(({ load }) => LOADS[load].sentBytes)) {
    const gbits = (8 * LOADS[load].sentBytes) / threaded.networkUs / 1000;
    console.log(`With a core to itself, the network thread would send ${gbits.toFixed(1)} Gbit/s.`);
  }
  script.saveJson(flags.out, { ...conditions, results });
}

await script.runScript(
  new Command("npm run bench:network --")
    .addOption(new Option("--load <name>", "(default: all)").choices(Object.keys(LOADS)))
    .option("--warm-up <seconds>", "how long to run before measuring", seconds, 3)
    .option("--seconds <seconds>", "how long to measure", seconds, 3)
    .option("--out <file>", "where to write JSON", "benchmarks/results/network.json"),
  main,
);
