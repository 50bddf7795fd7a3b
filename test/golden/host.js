// The ports of one replica that is alone: no peer answers it, and its clock stands still.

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
  #events = [];
  /** Calls that let execution go on to the next block. */
  #held = [];
  #later = (run) => void this.#events.push(run);

  /** `listener` hears of each core event, each block's writes and each statement signed. */
  constructor(build, payloads, listener) {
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
  }

  /**
   * Lets one more block run, and all that follows from it. Its snapshot is therefore complete before
   * the next block begins, whose own may depend on that one's size. False if nothing was left to do.
   */
  step() {
    this.#events.push(...this.#held.splice(0));
    const busy = this.#events.length > 0;
    while (this.#events.length > 0) this.#events.shift()();
    return busy;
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
    const name = (hash) => Buffer.from(hash).toString("hex");
    return {
      state: {
        flush: this.#later,
        freeze: (done) => {
          const view = this.#currentView();
          this.#later(() => done(view));
        },
      },
      certificates: () => [],
      hasChunk: (hash) => this.chunks.has(name(hash)),
      readChunk: (hash) => this.chunks.get(name(hash)),
      writeChunk: (hash, data, done) => {
        this.chunks.set(name(hash), data);
        this.#later(done);
      },
      sweep: ignore,
    };
  }
}
