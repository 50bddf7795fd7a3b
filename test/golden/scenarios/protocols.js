// One short history under each protocol: its fingerprint, cursors, checkpoints and snapshot.
import assert from "node:assert/strict";
import { PROTOCOLS, usesSigner } from "../recording/cluster-file.js";
import { range, script } from "../recording/commands.js";
import { hasCheckpointRow } from "../recording/rows.js";

const CHECKPOINT_INTERVAL = 3;

function write(log, protocol) {
  const session = log.session();
  const put = (key) => session.request([script(["put", key, "value"], ["context"])]);
  const checkpoint = (due) => (block) => {
    assert.equal(hasCheckpointRow(block), due && !usesSigner(protocol));
    assert.equal(block.checkpoint !== undefined, hasCheckpointRow(block));
  };

  for (const i of range(7)) {
    // The fourth entry is a no-op.
    log.block(i === 3 ? [] : [put(`key ${i}`)]);
    log.check(checkpoint(log.height % CHECKPOINT_INTERVAL === 0));
  }
  if (log.dqbft) {
    // Any one instance brings a checkpoint about, and the next is measured from that.
    const slots = (instance, count) => range(count).map((i) => log.slot(instance, [put(`${i}`)]));
    log.order(slots(2, 3)).check(checkpoint(true));
    log.order([...slots(1, 2), ...slots(2, 2)]).check(checkpoint(false));
    log.order(slots(1, 1)).check(checkpoint(true));
  }
  log.snapshot();
}

export const protocols = Object.fromEntries(
  PROTOCOLS.map((protocol) => [
    `protocol-${protocol}`,
    {
      cluster: { protocol, rules: { checkpointInterval: CHECKPOINT_INTERVAL, window: 6 } },
      write: (log) => write(log, protocol),
    },
  ]),
);
