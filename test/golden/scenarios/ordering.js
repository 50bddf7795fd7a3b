// What DQBFT's order entries mean, whatever bytes they hold.
import assert from "node:assert/strict";
import { concat, message } from "../bytes.js";
import { addReads, NOTHING, range, script } from "../recording/commands.js";
import { encodeOrder } from "../recording/log-writer.js";
import { sessionRow } from "../recording/rows.js";

export const orderEntries = {
  cluster: { protocol: "destiny", replicas: 3, rules: { pipelineDepth: 4 } },
  write(log) {
    const slot = (instance) => log.slot(instance, [log.session().request([script(["context"])])]);

    // Slots run in the entry's order. No-ops and malformed batches take their places too.
    log.order([
      slot(2),
      slot(0),
      log.slot(1, []),
      slot(2),
      log.slot(0, [], concat([255])),
      slot(1),
    ]);
    log.order([]);

    // A reference counts only if it names its instance's next slot.
    const [first, second] = [slot(0), slot(0)];
    const strays = [
      { instance: 0, position: first.position - 1 },
      { instance: 0, position: 0 },
      { instance: log.orderInstance, position: log.height + 1 },
      { instance: log.orderInstance, position: 1 },
      { instance: log.orderInstance + 1, position: 1 },
      { instance: 2 ** 32 - 1, position: 1 },
    ];
    log.order([first], encodeOrder([second, ...strays, first, first]));
    log.order([second], encodeOrder([first, second]));

    // No more of one instance count than the pipeline is deep.
    const deep = range(3).map((instance) => range(5).map(() => slot(instance)));
    log.order(
      deep.flatMap((slots) => slots.slice(0, 4)),
      encodeOrder(deep.flat()),
    );
    log.order(deep.map((slots) => slots[4]));

    // The lists may be unpacked, and of different lengths.
    const [a, b] = [slot(1), slot(2)];
    log.order([a], message({ 1: [1, 2], 2: [a.position] }));
    log.order([b], message({ 1: [2], 2: [b.position, 7] }));

    // An entry that does not decode is an empty block, and its Assigns are lost with it.
    const waiting = slot(1);
    const session = log.session();
    const whole = encodeOrder([waiting], [session.assign(1, 1)]);
    const unsafe = concat(whole, message({ 2: 2n ** 53n }));
    for (const payload of [whole.subarray(0, -1), concat(whole, [0, 0]), unsafe, concat("text")]) {
      log.order([], payload).check((block) => assert.equal(sessionRow(block, session), undefined));
    }
    log.order([waiting], whole).check((block) => assert.ok(sessionRow(block, session)));

    // An entry may take 65,536 reads, of which one reference takes 5, and hold as many positions.
    const withReads = (one, reads) => addReads(encodeOrder([one]), reads - 5);
    const withPositions = (one, count) =>
      concat(encodeOrder([one]), message({ 2: Buffer.alloc(count - 1) }));
    for (const padded of [withReads, withPositions]) {
      const next = slot(2);
      log.order([], padded(next, 65_537)).order([next], padded(next, 65_536));
    }
    log.snapshot();
  },
};

export const widestCluster = {
  cluster: { protocol: "dqpbft", replicas: 512, rules: { checkpointInterval: 2 } },
  write(log) {
    // The keys of these cursors need both of their bytes.
    const slot = (id) => log.slot(id, [log.session().request([NOTHING], { coordinator: id })]);
    log.order([511, 0, 255, 256, 257].map(slot));
    log.snapshot().check(({ checkpoint }) => assert.ok(checkpoint));
  },
};
