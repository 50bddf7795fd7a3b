// The ports of one replica that is alone: no peer answers it, and its clock stands still.
import { writesOf } from "../support/block-writes.js";
import { handOver } from "../support/hand-over.js";
import { hex } from "./bytes.js";

const ignore = () => {};
/** Nobody checks the replica's own signatures here. */
const standIn = (bytes) => () => new Uint8Array(bytes);

/** A real store keeps one byte of each character. */
const asStored = (key) => Buffer.from(key, "latin1").toString("latin1");

/** The rows of a state as they are now, to be scanned. */
class View {
  constructor(rows, later) {
    this.rows = [...rows].sort(([a], [b]) => (a < b ? -1 : 1));
    this.later = later;
  }

  scan({ start, end, rowsMax, bytesMax }, done) {
    const [from, to] = [start, end].map(asStored);
    const inRange = this.rows.filter(([key]) => key >= from && key < to);
    const page = [];
    let bytes = 0;
    for (const [key, value] of inRange) {
      if (page.length >= rowsMax || bytes >= bytesMax) break;
      page.push([key, value]);
      bytes += key.length + value.length;
    }
    this.later(() => done(page, page.length < inRange.length));
  }

  close() {}
}

export class Host {
  /** Snapshot chunks, by their hashes in hexadecimal. */
  chunks = new Map();
  #rows = new Map();
  #view;
  #log;
  #events = [];
  /** Calls that let execution go on to the next block. */
  #held = [];
  #later = (run) => void this.#events.push(run);

  /** `listener` hears of each core event, each block's writes and each statement signed. */
  constructor(build, cluster, payloads, listener) {
    const later = this.#later;
    const crypto = {
      hash: build.sha256,
      verifyClient: build.verifyEd25519,
      sign: standIn(64),
      signShare: standIn(96),
    };
    this.ports = {
      clock: { nowMs: () => 0, after: (delayMs, run) => (delayMs === 0 ? later(run) : undefined) },
      network: { send: ignore, broadcast: ignore, reply: ignore },
      signer: { share: ignore, continue: ignore, observe: ignore },
      journal: this.#journal([...payloads]),
      state: this.#state(listener),
      snapshots: this.#snapshots(),
      crypto,
      offload(job, done) {
        if (job.kind === "sign-share" && job.key === "execution") listener.onSigned(job.message);
        later(() => done(build.runJob(crypto, job)));
      },
      observe: (event) => listener.onEvent(event),
    };
    if (build.pooled) {
      const run = (job, done) => {
        const sent = handOver(job);
        later(() => done(handOver(build.runBlockJob(crypto, sent))));
      };
      this.ports.pooling = { leastBytes: 0, pieceBytes: 4096, run };
    }
    if (cluster.version > 1) this.#useLog(build, cluster, listener);
  }

  /**
   * Lets one more block run, and all that follows from it. Its snapshot is therefore complete before
   * the next block begins, whose own may depend on that one's size. False if nothing was left to do.
   */
  step() {
    this.#events.push(...this.#held.splice(0));
    const busy = this.#events.length > 0;
    this.#drain();
    if (this.#log) this.#sweep();
    return busy;
  }

  #drain() {
    while (this.#events.length > 0) this.#events.shift()();
  }

  /** In version 2 the segments are part of the rules, so the state is the one that is shipped. */
  #useLog(build, cluster, listener) {
    const { clock, journal, snapshots } = this.ports;
    const readPart = (hash, at, length) => snapshots.readChunk(hash)?.subarray(at, at + length);
    const files = { ...snapshots, readPart, syncNames: this.#later };
    build.openLogged(cluster, { journal, files, defer: clock.after }, (log) => (this.#log = log));
    this.#drain();
    const log = this.#log;
    Object.assign(snapshots, { state: log, log });
    this.ports.state = {
      get: (key) => log.get(key),
      scan: (...call) => log.scan(...call),
      apply: (writes, ready, records) => {
        log.apply(writes, () => this.#held.push(ready), records);
        listener.onWrites(writesOf(writes, records), log.contents());
      },
    };
  }

  /** Some logs write more than is good to keep in memory. */
  #sweep() {
    this.#log.flush(ignore);
    this.#drain();
    const needed = new Set(this.#log.hashes().map(hex));
    for (const name of this.chunks.keys()) if (!needed.has(name)) this.chunks.delete(name);
  }

  #currentView() {
    return (this.#view ??= new View(this.#rows, this.#later));
  }

  #journal(payloads) {
    return {
      append: ignore,
      appendPayload: (payload) => payloads.push(payload),
      readPayload: (location) => payloads[location - 1],
      sync: this.#later,
      start: () => 0,
      unsyncedBytes: () => 0,
      end: () => payloads.length + 1,
      trim: ignore,
    };
  }

  #state(listener) {
    return {
      get: (key) => this.#rows.get(key),
      scan: (range, done) => this.#currentView().scan(range, done),
      apply: (writes, ready) => {
        for (const [key, value] of writes) {
          if (value) this.#rows.set(key, value);
          else this.#rows.delete(key);
        }
        this.#view = undefined;
        this.#held.push(ready);
        listener.onWrites(writes);
      },
    };
  }

  #snapshots() {
    return {
      state: {
        flush: this.#later,
        freeze: (done) => {
          const view = this.#currentView();
          this.#later(() => done(view));
        },
      },
      certificates: () => [],
      hasChunk: (hash) => this.chunks.has(hex(hash)),
      readChunk: (hash) => this.chunks.get(hex(hash)),
      writeChunk: (hash, data, done) => {
        this.chunks.set(hex(hash), data);
        this.#later(done);
      },
      sweep: ignore,
    };
  }
}
