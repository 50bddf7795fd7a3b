// The core's own environment over ports that only take notes, for testing one part at a time.
import { kvApp } from "../../../dist/apps/kv/app.js";
import { DEFAULT_TUNING } from "../../../dist/core/config.js";
import { createEnv } from "../../../dist/core/env.js";
import { DEFAULT_RULES, NEWEST_VERSION } from "../../../dist/formats/cluster/configuration.js";
import { thresholdsOf } from "../../../dist/formats/protocols.js";
import { StandInKeys } from "../../../dist/tools/sim/stand-in-crypto.js";

const DOMAIN = { cluster: new Uint8Array(32), epoch: 0 };

/**
 * Gives one replica's `env`, and what it has done. All peers are heard but those in `unheard`, and
 * nothing is durable until `flush`.
 */
export function standIn({ id = 0, protocol = "pbft", replicas = 4, signer, ...agreed } = {}) {
  const keys = new StandInKeys(thresholdsOf(protocol, replicas));
  const [payloads, syncs] = [[], []];
  const host = { keys, records: [], sent: [], events: [], wakes: 0, unheard: new Set() };
  const ports = {
    signer,
    clock: { nowMs: () => 0 },
    crypto: keys.cryptoOf(id),
    journal: {
      append: (record) => host.records.push(record),
      appendPayload: (payload) => payloads.push(payload) - 1,
      readPayload: (location) => payloads[location],
      end: () => payloads.length,
      sync: (done) => syncs.push(done),
    },
    network: {
      send: (to, { body }) => host.sent.push({ to, ...body }),
      broadcast: ({ body }) => host.sent.push({ to: "all", ...body }),
    },
    observe: (event) => host.events.push(event),
  };
  const config = {
    ...{ version: NEWEST_VERSION, id, replicas, protocol, domain: DOMAIN, app: kvApp },
    ...{ rules: DEFAULT_RULES, tuning: DEFAULT_TUNING, ...agreed },
    clients: [{ key: keys.clientKey("alice").publicKey, name: "alice", role: "admin" }],
  };
  const peers = { heard: (replica) => !host.unheard.has(replica), onRejected() {} };
  return Object.assign(host, {
    payloads,
    env: createEnv(config, ports, peers, () => host.wakes++),
    flush: () => syncs.splice(0).forEach((done) => done()),
  });
}
