import type { Ports } from "./ports.js";
import type {
  SnapshotStore,
  StagedState,
  StateLog,
  StateView,
  WholeState,
} from "./snapshot-store.js";

type Callback<Args extends unknown[]> = (...args: Args) => void;

/**
 * Stands between one core and its host's ports, which may outlive it. A core acts only when it is
 * called, so once the fence is shut and lets no callback through, that core does nothing more.
 */
export class Fence {
  readonly ports: Ports;
  private shut = false;
  /** Calls to storage that have not come back. */
  private underWay = 0;
  private released: (() => void) | undefined;
  /** What the core has opened in the state store, and would have closed. */
  private readonly views = new Set<StateView>();
  private staged: Pick<StagedState, "abort"> | undefined;

  constructor(private readonly host: Ports) {
    const { clock, network, crypto, journal, state, signer, pooling } = host;
    this.ports = {
      network,
      crypto,
      pooled: host.pooled,
      clock: {
        nowMs: () => clock.nowMs(),
        after: (delayMs, run) => clock.after(delayMs, this.guard(run)),
      },
      journal: {
        replay: (visit) => journal.replay(visit),
        append: (record) => journal.append(record),
        appendPayload: (payload) => journal.appendPayload(payload),
        readPayload: (location) => journal.readPayload(location),
        sync: (done) => journal.sync(this.guard(done)),
        start: () => journal.start(),
        unsyncedBytes: () => journal.unsyncedBytes(),
        end: () => journal.end(),
        trim: (location) => journal.trim(location),
      },
      state: {
        get: (key) => state.get(key),
        scan: (range, done, unreadable) => {
          const end = this.track((outcome: () => void) => outcome());
          const failed = unreadable && ((): void => end(unreadable));
          state.scan(range, (rows, more) => end(() => done(rows, more)), failed);
        },
        apply: (writes, ready, records) => state.apply(writes, this.track(ready), records),
      },
      snapshots: this.snapshotStore(host.snapshots),
      signer: signer && {
        share: (claim, withShare, done) => signer.share(claim, withShare, this.guard(done)),
        continue: (claim, done) => signer.continue(claim, this.guard(done)),
        observe: (claim, output, done) => signer.observe(claim, output, this.guard(done)),
      },
      offload: (job, done) => host.offload(job, this.guard(done)),
      pooling: pooling && { ...pooling, run: (job, done) => pooling.run(job, this.guard(done)) },
      observe: (event) => host.observe(event),
    };
  }

  /**
   * From now on nothing reaches the core, and a release that is under way goes no further. This
   * touches no port, so it is safe after a throw.
   */
  close(): void {
    this.shut = true;
    this.released = undefined;
  }

  /** After `close`: waits for storage to end what it began, frees what the core held, and syncs. */
  release(done: () => void): void {
    this.released = done;
    this.releaseIfIdle();
  }

  private releaseIfIdle(): void {
    if (!this.released || this.underWay > 0) return;
    for (const view of this.views) view.close();
    const sync = (): void => this.released && this.host.journal.sync(() => this.released?.());
    if (this.staged) this.staged.abort(sync);
    else sync();
  }

  private guard<Args extends unknown[]>(run: Callback<Args>): Callback<Args> {
    return (...args) => {
      if (!this.shut) run(...args);
    };
  }

  private track<Args extends unknown[]>(run: Callback<Args>): Callback<Args> {
    this.underWay++;
    return (...args) => {
      this.underWay--;
      if (!this.shut) run(...args);
      else this.releaseIfIdle();
    };
  }

  private snapshotStore(store: SnapshotStore): SnapshotStore {
    return {
      state: this.wholeState(store.state),
      log: store.log && this.stateLog(store.log),
      certificates: () => store.certificates(),
      saveCertificates: (certificates, done) =>
        store.saveCertificates(certificates, this.track(done)),
      hasChunk: (hash) => store.hasChunk(hash),
      readChunk: (hash) => store.readChunk(hash),
      writeChunk: (hash, data, done) => store.writeChunk(hash, data, this.track(done)),
      sweep: (live) => store.sweep(live),
    };
  }

  private wholeState(state: WholeState): WholeState {
    return {
      flush: (done) => state.flush(this.track(done)),
      freeze: (done) => {
        const tracked = this.track(done);
        state.freeze((view) => tracked(this.holdView(view)));
      },
      stage: (done) => {
        const tracked = this.track(done);
        state.stage((staged) => tracked(this.holdStaged(staged)));
      },
    };
  }

  private stateLog(log: StateLog): StateLog {
    return {
      get busy() {
        return log.busy;
      },
      get cleaningOwed() {
        return log.cleaningOwed;
      },
      get cleanedBytes() {
        return log.cleanedBytes;
      },
      whenReady: (done) => log.whenReady(this.guard(done)),
      contents: () => log.contents(),
      lacking: () => log.lacking(),
      stageSnapshot: (manifest, done) => {
        const tracked = this.track(done);
        log.stageSnapshot(manifest, (staged) => tracked(this.holdStaged(staged)));
      },
    };
  }

  private holdView(view: StateView): StateView {
    this.views.add(view);
    return {
      scan: (range, done) => view.scan(range, this.track(done)),
      close: () => {
        this.views.delete(view);
        view.close();
      },
    };
  }

  private holdStaged<Piece>(staged: StagedState<Piece>): StagedState<Piece> {
    this.staged = staged;
    const end = (how: "commit" | "abort", done: () => void): void => {
      this.staged = undefined;
      staged[how](this.track(done));
    };
    return {
      write: (piece, done) => staged.write(piece, this.track(done)),
      commit: (done) => end("commit", done),
      abort: (done) => end("abort", done),
    };
  }
}
