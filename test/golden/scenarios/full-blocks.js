// Blocks that fill. Each case comes twice: one byte short of its bound, where the next command
// runs, and on it, where that command does not.
import { message } from "../bytes.js";
import { fails, unreached } from "../recording/claims.js";
import { again, clientKey, WRITER } from "../recording/clients.js";
import { copies, MIB, NOTHING, script } from "../recording/commands.js";
import { encodeOrder } from "../recording/log-writer.js";
import { writing } from "./commands.js";

const BLOCK_BYTES = 64 * MIB;
const COMMAND_BYTES = 16 * MIB;

// What the release counts towards a block's size.
const ROW = 32;
const RESULT = 16;
const ANSWER = 256;
const REPLY_KEY = 66;
/** The writer's key row and a seat row. */
const OPENING = 34 + 12 + ROW + (42 + 58 + ROW);

/** The length of the stored reply to so many commands with empty results. */
const replyBytes = (count) => message({ 2: Buffer.alloc(32), 3: copies(count, "") }).length;
/** What keeping that reply and its results adds. */
const kept = (count) => REPLY_KEY + replyBytes(count) + ROW + count * RESULT;

/** As few commands as will write so many bytes. */
function filling(bytes) {
  const whole = Math.ceil(bytes / COMMAND_BYTES) - 1;
  const sizes = [...copies(whole, COMMAND_BYTES), bytes - whole * COMMAND_BYTES];
  return sizes.map((size) => script(...writing(size)));
}

/** Commands that stop `short` of a bound that is `bytes` away, and then one that tests it. */
const probing = (bytes, short) => [...filling(bytes - short), short ? NOTHING : unreached(NOTHING)];

const refused = (session) => session.request([NOTHING], { outcome: "retry" });

export const fullBlocks = {
  cluster: { protocol: "hybster" },
  write(log) {
    for (const short of [1, 0]) {
      // Within a request. A full block opens no session and repeats no result.
      const [filler, earlier] = log.open(2);
      const stored = earlier.request([NOTHING]);
      log.block([stored]);
      const turnedAway = log.session().request([NOTHING]);
      log.block([
        filler.request(probing(BLOCK_BYTES, short)),
        again(turnedAway, "retry"),
        again(stored, "retry"),
        earlier.request([], { outcome: "retry" }),
        log.session(clientKey("stranger")).request([], { outcome: "unauthorized" }),
      ]);
      log.block([turnedAway, again(stored)]);
    }

    for (const short of [1, 0]) {
      // Between requests, after one of everything that counts.
      const [filler, repeater, releaser, last] = log.open(4);
      const stored = repeater.request([NOTHING, NOTHING]);
      log.block([stored, releaser.request([NOTHING])]);
      const counted = [
        [again(stored), RESULT + replyBytes(2) + 2 * RESULT + ANSWER],
        [releaser.request([]), REPLY_KEY + ROW + ANSWER],
        [log.session().request([NOTHING]), OPENING + kept(1) + ANSWER],
        [log.session(WRITER, 1000).request([], { outcome: "expired" }), ANSWER],
        [log.session(clientKey("stranger")).request([], { outcome: "unauthorized" }), ANSWER],
        [log.session().request([], { nonce: "short", outcome: "dropped" }), 0],
      ];
      const spent = counted.reduce((sum, [, bytes]) => sum + bytes, kept(4) + ANSWER);
      log.block([
        ...counted.map(([request]) => request),
        filler.request(filling(BLOCK_BYTES - spent - short)),
        last.request([NOTHING], { outcome: short ? "ran" : "retry" }),
      ]);
    }

    // Writes that were undone do not count.
    const undone = fails(script(...writing(COMMAND_BYTES), ["throw", "no"]), "application: no");
    log.block([log.session().request([...copies(4, undone), NOTHING])]);
    log.snapshot();
  },
};

export const fullBlockShares = {
  cluster: { protocol: "dqpbft", replicas: 4 },
  write(log) {
    const fill = (session) => log.slot(0, [session.request(filling(BLOCK_BYTES))]);

    for (const short of [1, 0]) {
      // In a full block each instance may still spend a quarter of one, over all of its slots.
      const [a, b, c, d] = log.open(4);
      const rest = BLOCK_BYTES / 4 - (MIB + kept(1) + ANSWER);
      log.order([
        fill(a),
        log.slot(1, [b.request(filling(MIB))]),
        log.slot(0, [refused(a)]),
        log.slot(1, [c.request(probing(rest, short)), refused(b)]),
        log.slot(2, [d.request([NOTHING])]),
      ]);
    }

    for (const short of [1, 0]) {
      // At twice the size no instance has a share. An Assign's rows count, and the answers of an
      // instance that has had its share do not.
      const [a, b, c, d] = log.open(4);
      const overshoot = copies(2, script(...writing(15 * MIB)));
      const spent = OPENING + BLOCK_BYTES + kept(4) + 2 * (30 * MIB + kept(2));
      const slots = [
        log.slot(0, [a.request(filling(BLOCK_BYTES)), refused(a)]),
        log.slot(1, [b.request(overshoot), refused(b)]),
        log.slot(2, [c.request(overshoot)]),
        log.slot(3, [d.request(probing(2 * BLOCK_BYTES - spent, short)), refused(d)]),
      ];
      log.order(slots, encodeOrder(slots, [log.session().assign(1, 1)]));
    }
    log.snapshot();
  },
};
