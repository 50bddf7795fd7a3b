// The block rules over a state in memory, with a leader that may put anything in a batch.
import { BlockRules } from "../../../dist/core/rules/block-rules.js";
import { sha256 } from "../../../dist/crypto/sha256.js";
import { DEFAULT_RULES } from "../../../dist/formats/cluster/configuration.js";
import { encode } from "../../../dist/formats/codec.js";
import { Request } from "../../../dist/formats/generated/client.js";
import { Batch } from "../../../dist/formats/generated/entry.js";
import { writesOf } from "../../support/block-writes.js";

const KEYS = 16;
const OUTCOMES = ["ran", "retry", "expired", "unauthorized", "released"];

/** Keys are numbers below 16. The application sees a command as text. */
export function blocks(version, app) {
  const keyOf = (key) => Buffer.alloc(32, key);
  const clients = Array.from({ length: KEYS }, (_, key) => ({
    key: keyOf(key),
    name: "",
    role: "writer",
  }));
  const domain = { cluster: new Uint8Array(32), epoch: 0 };
  const rules = new BlockRules(
    { version, replicas: 4, protocol: "pbft", domain, rules: DEFAULT_RULES, clients, app },
    { crypto: { hash: sha256 }, observe() {} },
  );
  const state = new Map();
  let sessions = 0;

  /** Gives a function that makes the session's requests. Each acknowledges all before `first`. */
  function session(key) {
    const nonce = Buffer.alloc(16);
    nonce.writeUInt32BE(++sessions);
    const name = { key: keyOf(key), nonce, openedAt: 0, coordinator: 0, target: 0 };
    return (commands, first = 0, acknowledged = first) => {
      const fields = { first, acknowledged, commands: commands.map((each) => Buffer.from(each)) };
      return { body: encode(Request, { ...name, ...fields }), signature: Buffer.alloc(64) };
    };
  }

  /** Runs one block, in turns of this cost. `outcomes` names each answer's. */
  function run(requests, turnCost = Infinity) {
    const head = rules.readHead(state);
    const block = rules.openBlock(state, head, []);
    block.turnTo(0);
    for (const parsed of rules.parseBatch(encode(Batch, { requests }))) {
      for (let paused = true; paused;) {
        const turnEnd = block.spent + turnCost;
        paused = block.run(parsed, () => block.spent >= turnEnd);
      }
    }
    const position = head.cursors[0].position + 1;
    const result = block.close({ instance: 0, position, hash: Buffer.alloc(32), size: 0 });
    const rows = writesOf(result.rows, result.records);
    for (const [key, value] of rows) value ? state.set(key, value) : state.delete(key);
    const outcomes = result.answers.map(({ outcome }) => OUTCOMES[outcome]);
    return { ...result, rows, outcomes, cost: block.spent };
  }
  return { state, session, run };
}
