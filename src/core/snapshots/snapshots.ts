import { equalBytes } from "../../formats/bytes.js";
import type { Point } from "../../formats/entry-hash.js";
import type {
  SnapshotCertificate,
  SnapshotManifest,
  SnapshotMessage,
} from "../../formats/generated/snapshot.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { DivergenceError } from "../events.js";
import type { Progress } from "../progress.js";
import type { BlockResult } from "../rules/block-result.js";
import type { Sync } from "../sync/sync.js";
import { Catalogue } from "./catalogue.js";
import { Certifier } from "./certifier.js";
import { ChunkServer } from "./chunk-server.js";
import { install } from "./install.js";
import { Mender } from "./mender.js";
import { Offers } from "./offers.js";
import { dueSnapshot } from "./schedule.js";
import { send } from "./send.js";
import { Transfer } from "./transfer.js";
import { Trimmer } from "./trimmer.js";
import { SnapshotWriter, type Written } from "./writer.js";

/** The log is left to close a gap if, at its present pace, it will within this many timeouts in all. */
const CATCH_UP_TIMEOUTS = 10;
/** A transfer is given so many times longer before it is left for an older snapshot. */
const OLDER_TRIALS = 8;

/** What snapshots need of the rest of the core. */
export interface SnapshotHooks {
  /** A certified snapshot that this replica holds covers each instance up to these points. */
  trim(cursors: readonly Point[]): void;
  /** Stops execution, abandoning any half-run block, so that the state can be replaced. */
  suspend(): void;
  /** Reads everything again from the replaced state, moves the chains up to it, and goes on. */
  resume(): void;
}

/**
 * Takes snapshots, has them certified, serves them, and fetches one when far behind.
 *
 * A snapshot reaches the catalogue from the writer or from a transfer. One that is above the
 * replica's height is then installed, which also covers a crash during an installation, and a
 * restored backup.
 */
export class Snapshots {
  private readonly writer: SnapshotWriter;
  private readonly certifier: Certifier;
  private readonly catalogue: Catalogue;
  private readonly trimmer: Trimmer;
  private readonly server: ChunkServer;
  private readonly offers: Offers;
  private readonly mender: Mender;
  private transfer: Transfer | undefined;
  private installing = false;
  private sweepOwed = false;
  private lastSnapshotBytes = 0;
  /** The replica's height at the last tick, and the tick since which it has been that. */
  private still = { height: 0, since: 0 };
  /** The height when the present timeout began, and the blocks executed in the one before. */
  private pace = { height: 0, blocks: Infinity };
  /** The lowest snapshot on offer that the log has yet to reach, and since when one has been. */
  private gap = { height: 0, since: 0 };

  constructor(
    private readonly env: Env<"clock" | "crypto" | "network" | "offload" | "snapshots">,
    private readonly sync: Sync,
    private readonly progress: Progress,
    private readonly hooks: SnapshotHooks,
  ) {
    this.writer = new SnapshotWriter(env, (written) => this.onWritten(written));
    this.certifier = new Certifier(env, this.writer, (written, signature) =>
      this.onCertified(written, signature),
    );
    this.catalogue = new Catalogue(env, () => this.onCatalogued());
    this.trimmer = new Trimmer(env, (cursors) => hooks.trim(cursors));
    this.server = new ChunkServer(env, sync.service, (peer, hash) => this.serve(peer, hash));
    this.mender = new Mender(env, sync.sources);
    this.offers = new Offers(
      env,
      (offer, from) => this.isUseful(offer, from),
      (certificate, from) => this.onCertificate(certificate, from),
    );
  }

  /** The height of the latest certified snapshot held, or 0. */
  get height(): number {
    return this.catalogue.latest?.height ?? 0;
  }

  /** An index that was discarded is empty, and the first block may not have run on an empty state. */
  get awaitsFirstState(): boolean {
    return this.progress.head.height === 0 && this.height > 0 && !!this.env.snapshots.log;
  }

  /** Called once, after the log has been replayed. */
  start(): void {
    this.catalogue.load();
    this.useLatest();
  }

  /** The state store has just taken this block. */
  onBlock({ occasion, head }: BlockResult): void {
    const due = dueSnapshot(this.env, occasion, this.lastSnapshotBytes);
    if (due && due.height > this.catalogue.heightSoon) this.writer.write(due, head.cursors);
  }

  /** Has a snapshot taken of the state as it is, unless there is one. No block may be half run. */
  take(): void {
    const { height, cursors } = this.progress.head;
    if (height <= this.catalogue.heightSoon) return;
    this.writer.write({ height, intervalBytes: 0, forced: true }, cursors);
  }

  /** A peer's Status gave its height. The caller limits the rate. */
  onStatus(from: number, height: number): void {
    this.trimmer.noteHeight(from, height);
    this.certifier.remind(from, height);
    const reserved = this.catalogue.reservedFor(from);
    if (height < this.height) this.offer(from, reserved > height ? reserved : this.height);
  }

  receive(from: number, { body }: SnapshotMessage): void {
    switch (body?.$case) {
      case "share":
        if (body.value.asking) this.offer(from, body.value.height);
        return this.certifier.receive(from, body.value);
      case "offer":
        return this.offers.receive(from, body.value);
      case "chunkQuery":
        return this.server.receive(from, body.value);
      case "chunk":
        this.mender.receive(from, body.value);
        return this.transfer?.receive(from, body.value);
      case undefined:
        return this.env.reject(from, "snapshot-message");
    }
  }

  tick(): void {
    const height = this.progress.head.height;
    if (height !== this.still.height) this.still = { height, since: this.env.ticks };
    if (this.env.ticks % TICKS_PER_TIMEOUT === 0) {
      this.pace = { height, blocks: height - this.pace.height };
    }
    this.catalogue.tick();
    if (!this.installing) this.trimmer.tick(this.progress.head);
    this.reviewTransfer();
    this.mender.tick();
    this.offers.consider();
    if (this.sweepOwed) this.sweep();
  }

  private offer(to: number, height: number): void {
    const value = this.catalogue.certificateAt(height);
    if (value) send(this.env, to, { $case: "offer", value });
  }

  private serve(peer: number, hash: Uint8Array): Uint8Array | undefined {
    const data = this.catalogue.read(hash);
    if (data) {
      this.catalogue.noteFetch(peer, hash, data.length);
      this.trimmer.noteFetch(peer);
    } else this.catalogue.noteMiss(peer, hash);
    return data;
  }

  private onWritten(written: Written): void {
    this.lastSnapshotBytes = written.manifest.bytes;
    this.certifier.add(written);
    this.sweepOwed = true;
  }

  private onCertified({ height, root, manifest }: Written, signature: Uint8Array): void {
    this.env.count("snapshot-certified");
    this.keep({ height, root, signature }, manifest);
  }

  private keep(certificate: SnapshotCertificate, manifest: SnapshotManifest): void {
    this.catalogue.add(certificate, manifest);
    this.writer.abandon(certificate.height);
    this.certifier.abandon(certificate.height);
  }

  private onCatalogued(): void {
    this.sweepOwed = true;
    this.useLatest();
  }

  private isUseful(offer: SnapshotCertificate, from: number): boolean {
    const { height, root } = offer;
    if (this.certifier.at(height)) return true;
    const held = this.catalogue.at(height);
    if (held) return !equalBytes(held.certificate.root, root);
    if (height <= Math.max(this.progress.head.height, this.catalogue.heightSoon)) return false;
    if (!this.isLogTooSlow(height) || !this.mayLeaveTransfer(offer, from)) return false;
    return !this.installing && this.catalogue.heightSoon === this.height;
  }

  private isLogTooSlow(height: number): boolean {
    const { ticks } = this.env;
    const ownHeight = this.progress.head.height;
    // An empty replica would run every block ever made. The segments hold what is left of them.
    if (ownHeight === 0 && this.env.snapshots.log) return true;
    if (this.gap.height <= ownHeight) this.gap = { height, since: ticks };
    this.gap.height = Math.min(this.gap.height, height);
    // The log is the cheaper way to catch up, so it gets a timeout to show that it works.
    if (ticks - this.still.since >= TICKS_PER_TIMEOUT) return true;
    // A faulty peer can hand out, one by one, entries that the correct ones have dropped.
    const timeoutsLeft = CATCH_UP_TIMEOUTS - (ticks - this.gap.since) / TICKS_PER_TIMEOUT;
    const { blocks } = this.pace;
    return timeoutsLeft <= 0 || (blocks > 0 && height - ownHeight > blocks * timeoutsLeft);
  }

  /**
   * A peer that has the snapshot being fetched serves it at its own rate. One that lacks it may be
   * the only correct peer, while a liar drips, so its offer gets a turn.
   */
  private mayLeaveTransfer({ height, root }: SnapshotCertificate, from: number): boolean {
    const { transfer } = this;
    if (!transfer) return true;
    if (equalBytes(transfer.certificate.root, root)) return false;
    const trials = height > transfer.certificate.height ? 1 : OLDER_TRIALS;
    const tried = transfer.ageTicks >= trials * this.offers.trialTicks(from);
    return transfer.hopeless || (tried && transfer.isDoubtedBy(from));
  }

  private onCertificate(certificate: SnapshotCertificate, from: number): void {
    const { height, root, signature } = certificate;
    const written = this.certifier.at(height);
    if (written && equalBytes(written.root, root)) return this.onCertified(written, signature);
    if (written || this.catalogue.at(height)) throw new DivergenceError(height);
    const { transfer } = this;
    if (transfer) this.offers.noteLeft(transfer.certificate.root, transfer.ageTicks, from);
    this.env.count("transfer-started");
    this.fetch(certificate);
  }

  private fetch(certificate: SnapshotCertificate): void {
    this.transfer?.abandon();
    this.transfer = new Transfer(this.env, this.sync.sources, certificate, (manifest) => {
      this.transfer = undefined;
      this.offers.noteFinished();
      this.keep(certificate, manifest);
      this.useLatest();
    });
    this.sweepOwed = true;
    this.transfer.advance();
  }

  /** Ends a transfer that has been overtaken, and starts one to mend a damaged snapshot. */
  private reviewTransfer(): void {
    const { latest } = this.catalogue;
    const wanted = this.transfer?.certificate;
    if (!wanted) {
      if (latest?.damaged) this.fetch(latest.certificate);
    } else if (wanted !== latest?.certificate) {
      if (wanted.height > Math.max(this.progress.head.height, this.catalogue.heightSoon)) return;
      this.transfer?.abandon();
      this.transfer = undefined;
      this.sweepOwed = true;
    }
  }

  private useLatest(): void {
    const { env, hooks, catalogue } = this;
    const { latest } = catalogue;
    if (!latest?.manifest) return;
    const { height, manifest } = latest;
    this.lastSnapshotBytes = manifest.bytes;
    this.trimmer.add(manifest);
    if (this.installing || latest.damaged || height <= this.progress.head.height) return;
    this.installing = true;
    install(env.snapshots, {
      manifest,
      read: (hash) => catalogue.read(hash),
      wanted: () => catalogue.latest === latest && this.progress.head.height < height,
      suspend: () => hooks.suspend(),
      done: (installed) => {
        this.installing = false;
        if (installed) {
          hooks.resume();
          this.still = { height, since: env.ticks };
          env.count("transfer-finished");
        }
        this.useLatest();
      },
    });
  }

  /** Never at the start, so that a transfer finds what it had fetched before a crash. */
  private sweep(): void {
    const fetching = this.transfer ? this.transfer.liveChunks() : [];
    if (!fetching) return;
    this.sweepOwed = false;
    const parts = [this.catalogue, this.certifier, this.writer].flatMap((part) =>
      part.liveChunks(),
    );
    this.env.snapshots.sweep([...parts, ...fetching]);
  }
}
