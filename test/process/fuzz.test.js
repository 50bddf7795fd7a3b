import assert from "node:assert/strict";
import { connect } from "node:net";
import { test } from "node:test";
import { connect as connectTls } from "node:tls";
import { kvApp } from "../../dist/apps/kv/app.js";
import { loadClientKey } from "../../dist/files/client-key.js";
import { decode, encode } from "../../dist/formats/codec.js";
import { ClientMessage } from "../../dist/formats/generated/client.js";
import { Batch } from "../../dist/formats/generated/entry.js";
import { PeerMessage } from "../../dist/formats/generated/peer.js";
import { loadReplica } from "../../dist/host/directories/replica-dir.js";
import { FrameReader } from "../../dist/net/frames.js";
import { greetingFrame, helloOf } from "../../dist/net/handshake.js";
import { tlsOptions } from "../../dist/net/tls.js";
import { Random } from "../../dist/tools/sim/random.js";
import { createCluster } from "../support/cluster.js";
import { startLoad } from "../support/load.js";
import { closed } from "../support/net.js";
import { frame, openRaw } from "./raw.js";

const SEED = Number(process.env.FUZZ_SEED ?? 1);
const ROUNDS = Number(process.env.FUZZ_ROUNDS ?? 40);

function mutate(random, original) {
  const bytes = Buffer.from(original);
  const at = random.below(bytes.length);
  const [head, tail] = [bytes.subarray(0, at), bytes.subarray(at)];
  const kind = random.below(8);
  if (kind === 0) return head;
  if (kind === 1) return Buffer.concat([head, random.bytes(random.int(1, 9)), tail]);
  if (kind === 2) return Buffer.concat([bytes, bytes]);
  bytes[at] = random.pick([0, 1, 0x7f, 0xff, bytes[at] ^ (1 << random.below(8))]);
  return bytes;
}

/** Many mutants that still decode, which reach the core, and then one that may end the connection. */
function barrage(random, schema, corpus) {
  const mutants = Array.from({ length: 100 }, () => mutate(random, random.pick(corpus)));
  const wellFormed = mutants.filter((bytes) => decode(schema, bytes));
  return Buffer.concat([...wellFormed.map(frame), mutate(random, frame(random.pick(mutants)))]);
}

test(`mutated frames from a peer, a client and a stranger stop no replica (seed ${SEED})`, async (t) => {
  const random = new Random(SEED);
  const cluster = await createCluster(t);
  const [target, other, absent] = cluster.replicas;
  await Promise.all([target.start(), other.start()]);
  const peerSeed = loadReplica(absent.dir).secrets.identity;
  const clientSeed = loadClientKey(cluster.clientKeyFile).seed;

  // The corpus is what a real replica says to a peer under load, and the requests within that.
  const tap = await openRaw(cluster, 0, peerSeed, 2);
  const load = await startLoad(cluster);
  await load.progress();
  tap.socket.destroy();
  const reader = new FrameReader(Infinity);
  for (const chunk of tap.received) reader.push(chunk);
  reader.next();
  const peerCorpus = [];
  for (let bytes; (bytes = reader.next());) if (bytes.length > 0) peerCorpus.push(bytes);
  const clientCorpus = peerCorpus
    .map((bytes) => decode(PeerMessage, bytes).body.value.body?.value?.body?.value?.payload)
    .flatMap((payload) => (payload && decode(Batch, payload)?.requests) ?? [])
    .flatMap((request) => [
      { $case: "submit", value: { request, urgent: true } },
      { $case: "assign", value: request },
    ])
    .map((body) => encode(ClientMessage, { body }));
  assert.ok(peerCorpus.length > 10 && clientCorpus.length > 0);
  const { domain, protocol } = cluster.cluster;
  const greeting = greetingFrame(
    helloOf({ fingerprint: domain.cluster, protocol, app: kvApp }, 2),
    0,
  );

  for (let round = 0; round < ROUNDS; round++) {
    const { id, address } = random.pick([target, other]);
    const stranger = { ...address, ...tlsOptions(random.bytes(32)), rejectUnauthorized: false };
    const sends = [
      [(await openRaw(cluster, id, peerSeed, 2)).socket, barrage(random, PeerMessage, peerCorpus)],
      [
        (await openRaw(cluster, id, clientSeed)).socket,
        barrage(random, ClientMessage, clientCorpus),
      ],
      [connectTls(stranger), mutate(random, greeting)],
      [connect(address), random.bytes(random.int(1, 600))],
      [
        connect(address.port + 1, address.host),
        mutate(random, "GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n"),
      ],
    ];
    await Promise.all(sends.map(([socket, bytes]) => closed(socket.resume().end(bytes))));
  }

  await load.progress();
  await load.finish();
  assert.ok(target.running && other.running);
  const metrics = await target.metrics();
  assert.ok(metrics.get('destiny_peer_rejected_total{peer="2"}') > 0);
  assert.ok(metrics.get('destiny_refused_connections_total{reason="malformed"}') > 0);
  assert.equal(metrics.get('destiny_peer_rejected_total{peer="1"}'), 0);
});
