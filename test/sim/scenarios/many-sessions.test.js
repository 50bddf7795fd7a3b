// Sessions are the same code under every protocol, so this runs under one.
import assert from "node:assert/strict";
import { test } from "node:test";
import { encodeCommand } from "../../../dist/apps/kv/codec.js";
import { encode } from "../../../dist/formats/codec.js";
import { Request } from "../../../dist/formats/generated/client.js";
import { MIB, NONCE_BYTES } from "../../../dist/formats/limits.js";
import { clientBytes } from "../../../dist/formats/statements.js";
import { storedRows } from "../../../dist/tools/sim/checkers/stored-state.js";
import { cluster, TIMEOUT_MS } from "./story.js";

/** Half of them fill the table of sessions, and make more blocks than a replica keeps proofs of. */
const SESSIONS = 11_000;
const AT_ONCE = 10;
const INCR = encodeCommand({ $case: "incr", value: { key: Buffer.from("n"), by: "" } });

test("11,000 short sessions level memory, state and disk off", () => {
  const sim = cluster("destiny", {
    rules: { snapshotLogBytes: MIB / 4, sessionsPerKey: 512 },
    log: { segmentBytes: MIB / 4 },
  });
  const client = sim.client();
  let answered = 0;
  client.tapReply = (_, { body }) => {
    if (body.$case === "reply") answered++;
  };
  const openOne = (openedAt) => {
    const body = encode(Request, {
      ...{ key: client.key.publicKey, nonce: sim.random.bytes(NONCE_BYTES), openedAt },
      ...{ coordinator: 0, first: 0, acknowledged: 0, target: 0, commands: [INCR] },
    });
    const signature = client.key.sign(clientBytes(sim.domain, "request", sim.keys.hash(body)));
    const value = { request: { body, signature }, urgent: false };
    client.send(0, { body: { $case: "submit", value } });
  };
  const host = sim.host(0);
  const heldAfter = (sessions) => {
    while (answered < sessions) {
      const [goal, { height }] = [answered + AT_ONCE, sim.report(0)];
      for (let i = 0; i < AT_ONCE; i++) openOne(height);
      sim.until("they are answered", () => answered === goal);
    }
    sim.run(15 * TIMEOUT_MS);
    const diskBytes = [...host.disk.files().values()].reduce((sum, size) => sum + size, 0);
    return { rows: storedRows(host).size, memoryBytes: host.probe.heldBytes(), diskBytes };
  };

  const [half, all] = [heldAfter(SESSIONS / 2), heldAfter(SESSIONS)];
  assert.equal(all.rows, half.rows);
  for (const name of ["memoryBytes", "diskBytes"]) {
    assert.ok(all[name] < 1.5 * half[name], `${name}: ${half[name]}, then ${all[name]}`);
  }
  assert.equal(sim.finish(sim.client({ key: "bob" }).get("n")), String(SESSIONS));
});
