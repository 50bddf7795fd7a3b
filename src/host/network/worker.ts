/** The network thread. */
import { parentPort, workerData } from "node:worker_threads";
import { BEAT_MS, flushChannels } from "../../net/channel.js";
import { PipeReader, PipeWriter } from "./pipe.js";
import { Relay } from "./relay.js";
import { failureOf, type NewsNote, type OrderNote, type Signal, type ThreadData } from "./talk.js";

/**
 * After this many beats without a word from the main thread, this one stands still too. To others
 * the replica is then as silent as any that is paused, and nothing piles up for the main thread.
 */
const LONELY_BEATS_MAX = 2;
const LONELY_POLL_MS = 20;

const data = workerData as ThreadData;
const signal = (value: Signal): void => parentPort?.postMessage(value);
const relay = new Relay(data.settings, new PipeWriter<NewsNote>(data.news, () => signal(null)));
let lonelyBeats = 0;

const orders = new PipeReader<OrderNote>(data.orders, {
  onRecord: (head, body) => relay.onRecord(head, body),
  onNote: (note) => relay.onNote(note),
  onDrained() {
    lonelyBeats = 0;
    flushChannels();
  },
  onEnd() {
    relay.links.close();
    // This ends only the thread.
    process.exit();
  },
});
parentPort?.on("message", () => orders.wake());

setInterval(() => {
  if (++lonelyBeats > LONELY_BEATS_MAX) orders.awaitWriter(LONELY_POLL_MS);
}, BEAT_MS);

relay.links.start(data.address).then(
  () => signal({ failure: undefined }),
  (error: NodeJS.ErrnoException) => signal({ failure: failureOf(error) }),
);
