import assert from "node:assert/strict";
import { basename } from "node:path";
import { test } from "node:test";
import { usesSigner } from "../../../dist/formats/protocols.js";
import { hex } from "../../../dist/tools/sim/checkers/violation.js";
import { SimDisk } from "../../../dist/tools/sim/disk.js";
import {
  assertVotes,
  cluster,
  contentOf,
  events,
  isProposal,
  isVote,
  Load,
  story,
  takeSnapshot,
  TIMEOUT_MS,
  untilSent,
} from "./story.js";

const pathsOf = ({ disk }, suffix) =>
  [...disk.files().keys()].filter((path) => path.includes(suffix)).sort();

function flipMiddleByte(bytes) {
  bytes[bytes.length >> 1] ^= 1;
  return bytes;
}

/** A new disk that holds copies of the host's files with the given paths. */
function copyOfDisk(sim, host, paths) {
  const copy = new SimDisk(sim.random.fork(), sim.counts, () => sim.syncMs());
  for (const path of paths) {
    const file = host.disk.mount().open(path, "read");
    copy
      .mount()
      .open(path, "create")
      .write(0, [file.read(0, file.size())]);
  }
  return copy;
}

function refusal(sim, host) {
  sim.until(`replica ${host.id} stops`, () => host.failure !== undefined);
  assert.equal(host.core, undefined);
  return host.failure;
}

story("service resumes with a quorum, after a majority or all were killed", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim);
  const majority = sim.ids.slice(0, (sim.replicas >> 1) + 1);
  for (const order of [majority, sim.ids.toReversed(), sim.random.shuffled(sim.ids)]) {
    untilSent(sim, "a proposal", isProposal);
    sim.kill(...order);
    const made = load.calls.length;
    for (const id of order) {
      if (sim.live().length >= sim.quorum) load.progress("a quorum serves");
      else {
        sim.run(1.5 * TIMEOUT_MS);
        assert.ok(!load.calls.slice(made).some(({ done }) => done), "served without a quorum");
      }
      sim.start(id);
      sim.until("it starts", () => sim.host(id).core);
    }
    load.progress();
  }
  load.check();
});

story("a leader that restarts within its view never fills a slot twice", (protocol) => {
  // Ten crashes in a row must not add up to a reason to replace it.
  const sim = cluster(protocol, { syncMsMax: 4, tuning: { timeoutMs: 4 * TIMEOUT_MS } });
  const proposals = sim.record(isProposal);
  const proposed = events(sim, ({ kind }, replica) => kind === "proposed" && replica === 0);
  const views = events(sim, ({ kind }) => kind === "view");
  // Several clients, so that what it proposes after a restart is not what it proposed before.
  const load = new Load(sim, { homes: [0, 0], pauseMs: 100 });
  for (let round = 0; round < 10; round++) {
    const before = proposed.length;
    sim.until("the leader proposes", () => proposed.length > before);
    // The power fails before the entry is synced, while it is signed, or after it has left.
    sim.run(round);
    sim.powerOff([0], round % 2 === 0 ? 0 : 0.5);
    sim.start(0);
    load.progress();
  }
  load.check();
  assert.deepEqual(views, []);

  const slotOf = (instance, position) => `${instance}/${position}`;
  const slots = new Set(proposed.map(({ instance, position }) => slotOf(instance, position)));
  assert.ok(slots.size < proposed.length, "no crash made the leader forget a proposal");
  // In Hybster the view and position are the counter value.
  const digests = new Map();
  for (const envelope of proposals) {
    const { position, digest } = contentOf(envelope).header;
    const slot = slotOf(envelope.instance, position);
    assert.equal(digests.get(slot) ?? hex(digest), hex(digest), `two batches in slot ${slot}`);
    digests.set(slot, hex(digest));
  }
});

story("a torn tail is cut and reported, even after a crash in the repair", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim);
  const host = sim.host(1);
  const restart = () => {
    sim.start(1);
    sim.until("it starts", () => host.core);
    return host.stores.journal.tornTail;
  };
  const tails = [(log) => log.subarray(0, 30), () => Buffer.alloc(99), () => sim.random.bytes(99)];
  for (const tail of tails) {
    load.progress();
    sim.powerOff([1]);
    const path = pathsOf(host, ".log").at(-1);
    host.disk.tamper(path, (log) => Buffer.concat([log, tail(log)]));

    let repairing = false;
    host.disk.fault = (call, synced) => void (repairing ||= call === "sync" && synced === path);
    sim.start(1);
    sim.until("the cut is being synced", () => repairing);
    sim.powerOff([1]);

    assert.equal(restart()?.path, path);
    sim.powerOff([1]);
    assert.equal(restart(), undefined);
  }
  assertVotes(sim, 1, load);
  load.check();
});

story("nothing acknowledged is lost when every disk drops what was not synced", (protocol) => {
  const sim = cluster(protocol, { syncMsMax: 4, log: { segmentBytes: 2000 } });
  const load = new Load(sim, { pauseMs: 100 });
  const blackout = () => {
    sim.powerOff(sim.ids);
    sim.start(...sim.ids);
    load.progress();
  };
  // Just after an answer; just after a vote; with a write, and then a new file, not yet synced.
  load.progress();
  blackout();
  untilSent(sim, "a vote", isVote);
  blackout();
  for (const target of [/\.log$/, /^data\/log$/]) {
    let syncing = false;
    sim.host(1).disk.fault = (call, path) =>
      void (syncing ||= call === "sync" && target.test(path));
    sim.until(`a sync of ${target}`, () => syncing);
    blackout();
  }
  assert.ok(sim.counts.of("lost-write") > 0 && sim.counts.of("lost-directory-entry") > 0);
  // The simulator's checkers compare each vote with those from before the restart.
  load.check();
});

story("a replica whose disk fails stops, names the file, and returns with room", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim, { homes: [0], pauseMs: 700 });
  const admin = sim.client();
  const host = sim.host(2);
  host.damaged = true;
  const fail = (failing, code, target, provoke = () => {}) => {
    host.disk.fault = (call, path) =>
      call === failing && path.includes(target) ? code : undefined;
    provoke();
    const { path, message } = refusal(sim, host);
    assert.ok(path.includes(target) && message.includes(path) && message.includes(code), message);
    load.progress("the others go on");
    host.disk.fault = undefined;
    sim.start(2);
    const { height } = sim.report(0);
    sim.until("it catches up", () => host.core?.report().height >= height && sim.report(2).voting);
  };
  load.progress();
  // The simulated disk writes a part of what it then refuses.
  for (const [call, code] of [
    ["write", "ENOSPC"],
    ["sync", "EIO"],
  ]) {
    fail(call, code, ".log");
    fail(call, code, ".chunk", () => takeSnapshot(sim, admin));
  }
  const transfers = events(sim, ({ step }) => step === "transfer-started");
  fail("write", "ENOSPC", ".chunk", () => {
    const { fault } = host.disk;
    sim.wipe(2);
    host.disk.fault = fault;
    sim.start(2);
  });
  assert.ok(transfers.length > 0);
  assertVotes(sim, 2, load);
  load.check();
});

story("a changed byte is named, then refused or repaired from peers", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim, { homes: [0] });
  const host = sim.host(2);
  host.damaged = true;
  load.progress();
  takeSnapshot(sim, sim.client());

  sim.kill(2);
  const chunks = pathsOf(host, ".chunk");
  for (const path of chunks) host.disk.tamper(path, flipMiddleByte);
  sim.start(2);
  sim.until("the manifest is found damaged", () => sim.counts.of("damaged-chunk") > 0);
  // The other chunks are read when a peer asks for them.
  const served = sim.record(({ from, kind }) => from === 2 && kind === "chunk");
  for (const path of chunks) {
    const body = { $case: "chunkQuery", value: Buffer.from(basename(path, ".chunk"), "hex") };
    sim.post.send(1, 2, { body: { $case: "snapshot", value: { body } } });
  }
  const isSound = (path) => {
    if (!host.disk.files().has(path)) return false;
    const file = host.disk.mount().open(path, "read");
    return path.includes(hex(sim.keys.hash(file.read(0, file.size()))));
  };
  sim.until("the snapshot is mended", () => chunks.every(isSound), 5 * TIMEOUT_MS);
  assert.equal(sim.counts.of("damaged-chunk"), chunks.length);
  for (const { hash, data } of served.map(contentOf)) {
    assert.ok(data.length === 0 || hex(sim.keys.hash(data)) === hex(hash), "damage was served");
  }

  load.progress();
  sim.kill(2);
  const segment = pathsOf(host, ".log").findLast((path) => host.disk.files().get(path) > 1000);
  host.disk.tamper(segment, flipMiddleByte);
  const files = host.disk.files();
  sim.start(2);
  const { code, path, message } = refusal(sim, host);
  assert.deepEqual({ code, path }, { code: "damaged", path: segment });
  assert.match(message, /destiny rejoin/);
  assert.deepEqual(host.disk.files(), files, "it was cut like a torn tail");

  sim.wipe(2);
  sim.start(2);
  sim.until("it rejoins", () => sim.counts.of("rejoined") > 0);
  assertVotes(sim, 2, load);
  load.check();
});

story("a replica without its data needs a rejoin, and catches up before it votes", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim, { homes: [0], pauseMs: 200 });
  const host = sim.host(2);
  host.damaged = true;
  sim.run(TIMEOUT_MS);
  sim.kill(2);
  host.disk = copyOfDisk(sim, host, []);
  sim.start(2);
  assert.match(refusal(sim, host).message, /is missing.*destiny rejoin/);

  sim.wipe(2);
  const { height } = sim.report(1);
  assert.ok(height > 0);
  sim.start(2);
  untilSent(sim, "its first vote", (envelope) => envelope.from === 2 && isVote(envelope));
  assert.ok(sim.report(2).height >= height);
  assertVotes(sim, 2, load);
  load.check();
});

story("a replica on an older copy catches up; an older signer refuses to sign", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim, { homes: [0], pauseMs: 200 });
  const host = sim.host(2);
  load.progress();
  sim.powerOff([2]);
  const disk = copyOfDisk(sim, host, pathsOf(host, "data/"));
  const [database, counters] = [new Map(host.database), host.signer?.copy()];
  sim.start(2);
  sim.run(TIMEOUT_MS);

  sim.kill(2);
  sim.monitor.excuse(2);
  Object.assign(host, { disk, database });
  sim.start(2);
  assertVotes(sim, 2, load);
  sim.start(...sim.ids);
  load.progress();

  if (usesSigner(protocol)) {
    const locks = events(sim, ({ kind }) => kind === "signer-locked");
    sim.kill(2);
    host.signer.putBack(counters);
    const votes = sim.record((envelope) => envelope.from === 2 && isVote(envelope));
    sim.start(2);
    sim.run(TIMEOUT_MS);
    load.progress();
    assert.deepEqual([locks.map(({ replica }) => replica), votes], [[2], []]);
    assert.equal(sim.report(2).voting, false);
  }
  load.check();
});

test("a Hybster leader that lost its last header helps to start a view while it catches up", () => {
  const sim = cluster("linear-hybster");
  const client = sim.client();
  sim.finish(client.incr("n"));
  const cutOff = client.incr("n");
  const lost = contentOf(untilSent(sim, "a proposal", isProposal)).header.position;
  sim.powerOff([0]);
  sim.finish(cutOff, 10 * TIMEOUT_MS);
  sim.finish(client.incr("n"));

  // It commits its own entry before it may sign again, and cannot get the entry after that.
  const sendStatus = sim.drop(({ to, kind }) => to === 0 && kind === "status");
  const sendPayloads = sim.drop(({ to, kind }) => to === 0 && kind === "payloads");
  const commits = events(sim, ({ kind }, replica) => kind === "committed" && replica === 0);
  sim.start(0);
  sim.until("it commits", () => commits.some(({ position }) => position === lost));
  sendStatus();
  sim.until("it votes", () => sim.report(0).voting, 10 * TIMEOUT_MS);
  sim.kill(1);
  const offers = sim.record(({ from, kind }) => from === 0 && kind === "viewChange");
  const last = client.incr("n");
  sim.until("it promises", () => offers.length > 0, 10 * TIMEOUT_MS);
  const { certificate, headers } = contentOf(offers[0]).certifiedTip;
  assert.equal(certificate.position + headers.length, lost - 1);

  sendPayloads();
  assert.equal(sim.finish(last, 10 * TIMEOUT_MS), "4");
});
