// Replicas that do nothing but fetch and serve one instance's entries, on simulated links.
import { HostedInstance } from "../../../dist/core/consensus/hosted-instance.js";
import { Sync } from "../../../dist/core/sync/sync.js";
import { encode } from "../../../dist/formats/codec.js";
import { PeerMessage } from "../../../dist/formats/generated/peer.js";
import { Counts } from "../../../dist/tools/sim/counts.js";
import { innermost, Links } from "../../../dist/tools/sim/network.js";
import { Random } from "../../../dist/tools/sim/random.js";
import { Scheduler } from "../../../dist/tools/sim/scheduler.js";
import { standIn } from "./env.js";

const TICK_MS = 50;
export const LEADER = 1;

export const texts = (count, word = "entry", bytes = 0) =>
  Array.from({ length: count }, (_, i) => `${word} ${i + 1}`.padEnd(bytes));
export const pointOf = (chain, position = chain.tip) => ({
  position,
  hash: chain.hashAt(position),
});
export const committedOf = (chain) =>
  Array.from({ length: chain.committed }, (_, i) => String(chain.read(chain.at(i + 1))));

/** An instance with no rules and no needs of its own. */
const inert = (find) => ({
  ...{ view: 0, settled: true, viewStart: 0, find },
  ...{ wantedEntries: () => [], wantedPayloads: () => [] },
  ...{ onEntries() {}, onPayloads() {}, advance() {} },
});

class Node {
  /** Stands between this replica and its links: `pass` sends the message, or another. */
  conduct = (_, pass) => pass();
  find = () => undefined;
  #changed = new Set();

  constructor(net, id, replicas, instances) {
    const { scheduler } = net;
    this.host = standIn({ id, replicas, protocol: "destiny" });
    const env = (this.env = Object.assign(this.host.env, {
      clock: { nowMs: () => scheduler.nowMs, after: (ms, run) => scheduler.after(ms, run) },
      network: { send: (to, message) => net.send(id, to, message) },
      wake: () => scheduler.after(0, () => this.#advance()),
    }));
    this.sync = new Sync(env);
    const type = { create: () => inert((...slot) => this.find(...slot)) };
    const host = { type, sync: this.sync, changed: this.#changed, leader: () => LEADER };
    this.handles = Array.from({ length: instances }, (_, i) => new HostedInstance(env, i, host));
    [{ chain: this.chain, fetcher: this.fetcher, inflow: this.inflow }] = this.handles;
  }

  hold(log) {
    for (const { chain } of this.handles)
      for (const text of log) chain.put(chain.tip + 1, chain.store(Buffer.from(text)));
  }

  receive(from, { body: { $case, value } }) {
    if ($case === "snapshot") this.sync.receive(from, value);
    else this.handles[value.instance].receive(from, value.body);
  }

  #advance() {
    for (const handle of this.#changed) {
      this.#changed.delete(handle);
      handle.advance();
    }
  }
}

/** Replica 0 has nothing, and each of the others holds `log`. */
export class SyncNet {
  scheduler = new Scheduler();
  links = new Links(this.scheduler, new Random(1), new Counts());
  /** All that was sent, or would have been but for its sender's conduct. */
  sent = [];

  constructor(log, { replicas = 4, instances = 1, paths = () => ({ latencyMs: 5 }) } = {}) {
    this.links.paths = paths;
    this.nodes = Array.from(
      { length: replicas },
      (_, id) => new Node(this, id, replicas, instances),
    );
    [this.laggard, ...this.peers] = this.nodes;
    for (const peer of this.peers) peer.hold(log);
    const tick = () => {
      for (const { env, sync } of this.nodes) {
        env.ticks++;
        sync.tick();
      }
      this.scheduler.after(TICK_MS, tick);
    };
    tick();
  }

  get nowMs() {
    return this.scheduler.nowMs;
  }

  send(from, to, message) {
    const { $case: kind, value } = innermost(message);
    const envelope = { from, to, kind, value, atMs: this.nowMs };
    this.sent.push(envelope);
    this.nodes[from].conduct(envelope, (changed = value) => {
      innermost(message).value = changed;
      const cargo = { bytes: encode(PeerMessage, message).length, trafficClass: "bulk" };
      this.links.carry(from, to, cargo, () => this.nodes[to].receive(from, message));
    });
  }

  of(kind) {
    return this.sent.filter((envelope) => envelope.kind === kind);
  }

  run(durationMs) {
    this.scheduler.runUntil(this.nowMs + durationMs);
  }

  /** Shows replica 0 a commit in each instance, as the leader would after its proposals. */
  certify(position = this.peers[0].chain.tip) {
    for (const [i, { inflow, fetcher }] of this.laggard.handles.entries()) {
      inflow.onLeader(position, 0);
      fetcher.commit(pointOf(this.peers[0].handles[i].chain, position));
    }
  }

  /** Gives the time that replica 0 takes to commit up to `position`, or Infinity. */
  fetch(position = this.peers[0].chain.tip, withinMs = 200_000) {
    const fromMs = this.nowMs;
    this.certify(position);
    while (this.laggard.handles.some(({ chain }) => chain.committed < position)) {
      if (this.nowMs - fromMs > withinMs) return Infinity;
      this.scheduler.step();
    }
    return this.nowMs - fromMs;
  }
}
