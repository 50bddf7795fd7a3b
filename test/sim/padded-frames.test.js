/** What a core keeps of a message costs about its own length, however large its frame was. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { claimBytes } from "../../dist/core/consensus/slotted/claims.js";
import { tighten } from "../../dist/formats/bytes.js";
import { decode, encode } from "../../dist/formats/codec.js";
import { ClientMessage } from "../../dist/formats/generated/client.js";
import { PeerMessage } from "../../dist/formats/generated/peer.js";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { startFaultyClient } from "../../dist/tools/sim/adversaries/faulty-client.js";
import { HybsterForger } from "../../dist/tools/sim/adversaries/hybster-forger.js";
import { wrapShared } from "../../dist/tools/sim/adversaries/slotted/messages.js";
import { innermost } from "../../dist/tools/sim/network.js";
import { startLoad } from "../../dist/tools/sim/workload.js";
import { cluster } from "./scenarios/story.js";

const FRAME_BYTES = 16 * MIB;
const ROUNDS_MAX = 6;
/** A core is weighed just after it has taken each of the first so many messages of a kind. */
const WEIGHINGS_PER_KIND = 5;
const COMMON = `submit status wishes viewChange newView execSig execProof share offer chunkQuery chunk
  entriesQuery entries payloadsQuery payloads forwardedRequest`;
const KINDS = {
  destiny: `${COMMON} prepare commitSig certificate startSig reminder assign forwardedAssign`,
  dqpbft: `${COMMON} prePrepare prepare commit checkpointShare checkpoint stalled catchUp`,
  sbft: `${COMMON} prePrepare acceptShares prepare commitShare proof stalled catchUp`,
};

for (const [protocol, kinds] of Object.entries(KINDS)) {
  test(`${protocol}: no kind of message keeps its frame alive`, () => {
    const rules = { snapshotLogBytes: 3000, window: 8, checkpointInterval: 2 };
    const sim = cluster(protocol, { replicas: 4, rules });
    // Every message is decoded from a part of this, so any view that is kept weighs all of it.
    const frame = new Uint8Array(FRAME_BYTES);
    let used = 0;
    const seen = new Map();
    const pad = (host, schema, message) => {
      const bytes = encode(schema, message);
      frame.set(bytes, used);
      const kind = innermost(message).$case;
      seen.set(kind, (seen.get(kind) ?? 0) + 1);
      if (seen.get(kind) <= WEIGHINGS_PER_KIND) {
        sim.scheduler.after(0, () => {
          assert.ok(host.probe.heldBytes() < FRAME_BYTES, `a frame is kept after a ${kind}`);
        });
      }
      return decode(schema, frame.subarray(used, (used += bytes.length)));
    };
    for (const host of sim.ids.map((id) => sim.host(id))) {
      const [receive, connect] = [host.receive.bind(host), host.connect.bind(host)];
      host.receive = (from, message) => receive(from, pad(host, PeerMessage, message));
      host.connect = (caller) => {
        const send = connect(caller);
        return (message) => send(pad(host, ClientMessage, message));
      };
    }

    const load = { pauseMs: 200, burst: 3, waitingMax: 4 };
    for (const home of [0, 2]) startLoad(sim, sim.client({ home }), load);
    startFaultyClient(sim);
    const unseen = () => kinds.split(/\s+/).filter((kind) => !seen.has(kind));
    // A short absence is made up by fetching, and a long one from a snapshot.
    for (let round = 0; round < ROUNDS_MAX && unseen().length > 0; round++) {
      for (const [id, awayMs] of [
        [2, 300],
        [0, 4000],
      ]) {
        sim.isolate(id);
        sim.run(awayMs);
        sim.heal();
        sim.run(2000);
      }
    }
    assert.deepEqual(unseen(), []);
    for (const id of sim.ids) assert.ok(sim.probe(id).heldBytes() < FRAME_BYTES);
  });
}

test("a payload that is nearly all of its frame is not copied", () => {
  const frame = new Uint8Array(64 * KIB);
  const sent = { digests: [frame.subarray(0, 32)], payload: frame.subarray(200) };
  const kept = tighten(sent);
  assert.deepEqual(kept, sent);
  assert.equal(kept.payload.buffer, frame.buffer);
  assert.equal(kept.digests[0].buffer.byteLength, 32);
  assert.equal(sent.digests[0].buffer, frame.buffer);
});

test("proposals that were never accepted go with their view", () => {
  const sim = cluster("dqpbft", { byzantine: { 3: [] } });
  const puppet = sim.puppet(3);
  const before = sim.probe(2).heldBytes();
  // Slot 1 is left out, so none of these gets its turn.
  for (let position = 2; position <= 9; position++) {
    const payload = Buffer.alloc(128 * KIB, position);
    const claim = { view: 0, position, digest: puppet.crypto.hash(payload) };
    const signed = claimBytes({ env: puppet, id: 3 }, "pre-prepare", claim);
    const value = { header: { ...claim, signature: puppet.crypto.sign(signed) }, payload };
    puppet.send(2, wrapShared(puppet, 3, { $case: "prePrepare", value }));
  }
  sim.run(20);
  assert.ok(sim.probe(2).heldBytes() > before + MIB);
  for (const id of sim.ids) sim.probe(id).wish(3, 1);
  sim.run(100);
  assert.ok(sim.probe(2).heldBytes() < before + 128 * KIB);
});

test("a bloated certificate is not kept while it waits to be checked", () => {
  const sim = cluster("destiny", { rules: { listedVotesMax: 0 }, byzantine: { 0: [] } });
  const forger = new HybsterForger(sim.puppet(0), 0);
  const send = (fields) => {
    const value = { ...forger.genesis(), position: 1, signature: new Uint8Array(96), ...fields };
    sim.host(1).receive(0, forger.message({ $case: "certificate", value }));
  };
  const bloat = new Uint8Array(MIB);
  for (const fields of [{ signature: bloat }, { hash: bloat }, { attestations: [bloat] }]) {
    send({});
    send(fields);
    assert.ok(sim.probe(1).heldBytes() < MIB);
    sim.run(100);
  }
});
