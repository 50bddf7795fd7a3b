// Assigns, which travel in DQBFT's order entries and move a session to another coordinator.
import assert from "node:assert/strict";
import { concat } from "../bytes.js";
import { ADMIN, clientKey, READER, WRITER } from "../recording/clients.js";
import { access, NOTHING, padTo, range, ROLES } from "../recording/commands.js";
import { encodeOrder } from "../recording/log-writer.js";
import { isEvicted, sessionRow } from "../recording/rows.js";

export const assigns = {
  cluster: { protocol: "destiny", replicas: 3, rules: { sessionsPerKey: 2 } },
  write(log) {
    const order = (list, slots = []) => log.order(slots, encodeOrder(slots, list));
    const holds = (session, assignNumber, coordinator) => (block) => {
      const row = sessionRow(block, session);
      assert.deepEqual([row.assignNumber, row.coordinator], [assignNumber, coordinator]);
    };
    /** The block writes only the ordering instance's cursor and the progress row. */
    const ignored = ({ writes }) => assert.equal(writes.size, 2);

    // The highest number wins. A stale Assign still counts as activity.
    const session = log.session();
    log.block([session.request([NOTHING], { coordinator: 1 })]).check(holds(session, 0, 1));
    order([session.assign(0, 2)]).check(holds(session, 0, 1));
    order([session.assign(1, 2)]).check(holds(session, 1, 2));
    order([session.assign(3, 0), session.assign(2, 1), session.assign(3, 2)]);
    log.check(holds(session, 3, 0));

    // Assigns run before the block's requests, which may come through any instance.
    const opened = log.session();
    order([opened.assign(1, 2)], [log.slot(1, [opened.request([NOTHING], { coordinator: 1 })])]);
    log.check(holds(opened, 1, 2));

    const good = session.assign(4, 1);
    order([
      session.assign(4, 3),
      session.assign(2 ** 48, 1),
      session.assign(4, 1, { edit: (body) => padTo(body, 129) }),
      session.assign(4, 1, { edit: (body) => body.subarray(0, -1) }),
      session.assign(4, 1, { purpose: "request" }),
      session.assign(4, 1, { key: READER.key }),
      session.assign(4, 1, { key: WRITER.key.subarray(1) }),
      ...[15, 17].map((bytes) => session.assign(4, 1, { nonce: Buffer.alloc(bytes) })),
      ...[1000, 2 ** 48].map((openedAt) => session.assign(4, 1, { openedAt })),
      { ...good, signature: good.signature.subarray(1) },
      { ...good, signature: concat(good.signature, [0]) },
      { ...good, signature: Buffer.alloc(64) },
      log.session(clientKey("stranger")).assign(1, 1),
      {},
    ]).check(ignored);
    order([session.assign(4, 1, { edit: (body) => padTo(body, 128) })]).check(holds(session, 4, 1));

    // Only an entry's first 256 Assigns are read, good or not.
    order([...range(255).map(() => ({})), session.assign(5, 2), session.assign(6, 0)]);
    log.check(holds(session, 5, 2));

    for (const number of [2 ** 28, 2 ** 32 - 1, 2 ** 32, 2 ** 48 - 1]) {
      order([session.assign(number, 1)]).check(holds(session, number, 1));
    }

    // An Assign can evict, but brings back neither an evicted session nor a revoked key's.
    order([log.session(WRITER, log.height).assign(1, 0)]);
    log.check((block) => assert.ok(isEvicted(block, opened)));
    order([opened.assign(2, 0)]).check(ignored);
    log.block([log.session(ADMIN).request([access.grant(READER.key, "", ROLES.revoked)])]);
    order([log.session(READER).assign(1, 0)]).check(ignored);
    log.snapshot();
  },
};
