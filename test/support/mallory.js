import { encode } from "../../dist/formats/codec.js";
import {
  AccessCommand,
  Assign,
  Request,
  Role,
  Target,
} from "../../dist/formats/generated/client.js";
import { clientBytes } from "../../dist/formats/statements.js";

/** A client that writes its own messages. Its sessions belong to replica 0. */
export function mallory(sim, key = "mallory") {
  const client = sim.client({ key });
  const sign = (purpose, schema, session, fields) => {
    const nonce = Buffer.alloc(16);
    nonce.writeUInt32BE(session);
    const name = { key: client.key.publicKey, nonce, openedAt: 0 };
    const body = encode(schema, { ...name, coordinator: 0, ...fields });
    const signature = client.key.sign(clientBytes(sim.domain, purpose, sim.keys.hash(body)));
    return { body, signature };
  };
  const blank = { first: 0, acknowledged: 0, target: 0, commands: [] };
  return {
    client,
    key: client.key.publicKey,
    assign: (session, fields) => sign("assign", Assign, session, fields),
    request: (session, fields) => sign("request", Request, session, { ...blank, ...fields }),
    submit: (to, request, urgent = false) =>
      client.send(to, { body: { $case: "submit", value: { request, urgent } } }),
    move(to, session, fields) {
      const value = sign("assign", Assign, session, fields);
      client.send(to, { body: { $case: "assign", value } });
    },
  };
}

/** Has the admin add this many writers' keys, and gives their names. */
export function grantKeys(sim, count) {
  const admin = sim.client();
  const names = Array.from({ length: count }, (_, i) => `key-${i}`);
  const calls = names.map((name) => {
    const value = { key: sim.keys.clientKey(name).publicKey, name, role: Role.ROLE_WRITER };
    const command = encode(AccessCommand, { body: { $case: "grant", value } });
    return admin.submit(command, Target.TARGET_ACCESS);
  });
  sim.finish(calls.at(-1));
  sim.run(100);
  return names;
}
