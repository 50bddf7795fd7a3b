import { equalBytes, toKey } from "../../formats/bytes.js";
import type { SnapshotCertificate, SnapshotManifest } from "../../formats/generated/snapshot.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { readManifest } from "../rules/manifest.js";
import { THIN_BYTES_PER_MS } from "../sync/limits.js";

/** An earlier snapshot is kept for this long after a chunk of it should have reached a peer. */
const LEASE_TICKS = 10 * TICKS_PER_TIMEOUT;
/** However it is fetched from, it goes this long after all of it should have. */
const SUPERSEDED_TICKS = 60 * TICKS_PER_TIMEOUT;
/** The least rate at which a correct peer fetches, the server's rests included. */
const FETCH_BYTES_PER_MS_MIN = THIN_BYTES_PER_MS / 2;
/** Certificates outlive their snapshots, for peers that are slow to write theirs. */
const CERTIFICATES_MAX = 256;

/** A certified snapshot on this replica's disk. */
export class HeldSnapshot {
  /** Undefined only while the manifest's own chunk is lost. */
  manifest: SnapshotManifest | undefined;
  /** A chunk is lost, and must be fetched again. */
  damaged = true;
  /** Once there is a later snapshot, the tick past which no lease keeps this one. */
  keptUntil: number | undefined;
  private keys = new Set<string>();

  constructor(
    readonly certificate: SnapshotCertificate,
    manifest: SnapshotManifest | undefined,
  ) {
    if (manifest) this.mend(manifest);
  }

  get height(): number {
    return this.certificate.height;
  }

  mend(manifest: SnapshotManifest): void {
    this.manifest = manifest;
    this.damaged = false;
    this.keys = new Set(this.chunks().map(toKey));
  }

  chunks(): Uint8Array[] {
    return [this.certificate.root, ...(this.manifest?.chunks ?? [])];
  }

  has(hash: Uint8Array): boolean {
    return this.keys.has(toKey(hash));
  }
}

interface Lease {
  readonly snapshot: HeldSnapshot;
  readonly endsAt: number;
  /** The peer has yet to ask for it. */
  readonly reserved?: boolean;
}

/**
 * The certified snapshots that this replica holds: the latest, and those that peers are fetching.
 * Each peer has one lease, so a faulty one can neither keep more nor take another's.
 */
export class Catalogue {
  /** Durable, and oldest first. */
  private held: HeldSnapshot[] = [];
  private saving: HeldSnapshot[] | undefined;
  private arriving: HeldSnapshot | undefined;
  private readonly leases = new Map<number, Lease>();
  /** Oldest first. */
  private readonly certificates: SnapshotCertificate[] = [];
  /** Who fetched these before the start is not known, so they stay for one lease. */
  private loaded: Lease[] = [];
  /** Chunks from before the start that have not been read since. */
  private unchecked: Uint8Array[] = [];

  constructor(
    private readonly env: Env<"snapshots">,
    private readonly changed: () => void,
  ) {}

  load(): void {
    const { snapshots, ticks } = this.env;
    this.held = snapshots.certificates().map((certificate) => {
      const bytes = snapshots.readChunk(certificate.root);
      const held = new HeldSnapshot(certificate, bytes && readManifest(bytes, certificate.height));
      held.damaged ||= !held.chunks().every((hash) => snapshots.hasChunk(hash));
      return held;
    });
    this.loaded = this.held.map((snapshot) => ({ snapshot, endsAt: ticks + LEASE_TICKS }));
    this.certificates.push(...snapshots.certificates());
    this.unchecked = this.latest?.chunks() ?? [];
  }

  get latest(): HeldSnapshot | undefined {
    return this.held.at(-1);
  }

  /** Counts a snapshot that is still being saved. */
  get heightSoon(): number {
    return (this.arriving ?? this.saving?.at(-1) ?? this.latest)?.height ?? 0;
  }

  at(height: number): HeldSnapshot | undefined {
    return this.all().find((held) => held.height === height);
  }

  /** The snapshot itself may be gone. */
  certificateAt(height: number): SnapshotCertificate | undefined {
    return this.certificates.findLast((certificate) => certificate.height === height);
  }

  /** Every chunk must have been written. */
  add(certificate: SnapshotCertificate, manifest: SnapshotManifest): void {
    if (certificate.height <= this.heightSoon) return this.at(certificate.height)?.mend(manifest);
    if (this.certificates.push(certificate) > CERTIFICATES_MAX) this.certificates.shift();
    this.arriving = new HeldSnapshot(certificate, manifest);
    this.save();
  }

  /** Reads a chunk, and notes the damage if one that should be there is not. */
  read(hash: Uint8Array): Uint8Array | undefined {
    const data = this.env.snapshots.readChunk(hash);
    if (!data) for (const held of this.all()) held.damaged ||= held.has(hash);
    return data;
  }

  noteFetch(peer: number, hash: Uint8Array, bytes: number): void {
    const having = this.all().filter((snapshot) => snapshot.has(hash));
    // Snapshots share most chunks, so one that the leased snapshot has is no sign of a move.
    const leased = this.leases.get(peer)?.snapshot;
    const snapshot = having.find((held) => held === leased) ?? having.at(-1);
    const endsAt = this.env.ticks + LEASE_TICKS + this.ticksToFetch(bytes);
    if (snapshot) this.leases.set(peer, { snapshot, endsAt });
  }

  /**
   * A peer has asked for a chunk that is not here. If it came too late for a snapshot, it may for
   * each later one too. So the latest is kept for it, and is the one to offer.
   */
  noteMiss(peer: number, hash: Uint8Array): void {
    const snapshot = this.latest;
    if (!snapshot || this.leases.get(peer)?.reserved) return;
    if (!this.certificates.some(({ root }) => equalBytes(root, hash))) return;
    this.leases.set(peer, { snapshot, endsAt: this.env.ticks + LEASE_TICKS, reserved: true });
  }

  /** The height of the snapshot that is kept for a peer to ask for, or 0. */
  reservedFor(peer: number): number {
    const lease = this.leases.get(peer);
    return lease?.reserved ? lease.snapshot.height : 0;
  }

  liveChunks(): Uint8Array[] {
    return this.all().flatMap((held) => held.chunks());
  }

  tick(): void {
    const hash = this.unchecked.pop();
    if (hash) this.read(hash);
    const isOver = ({ snapshot, endsAt }: Lease): boolean =>
      this.env.ticks >= Math.min(endsAt, snapshot.keptUntil ?? Infinity);
    for (const [peer, lease] of this.leases) if (isOver(lease)) this.leases.delete(peer);
    if (this.loaded.some(isOver)) this.loaded = [];
    this.save();
  }

  private ticksToFetch(bytes: number): number {
    return (bytes / FETCH_BYTES_PER_MS_MIN / this.env.tuning.timeoutMs) * TICKS_PER_TIMEOUT;
  }

  private all(): HeldSnapshot[] {
    return [...this.held, ...(this.saving ?? []), ...(this.arriving ? [this.arriving] : [])];
  }

  private save(): void {
    const latest = this.arriving ?? this.latest;
    if (this.saving || !latest) return;
    const leases = [...this.leases.values(), ...this.loaded];
    const leased = this.held.filter(
      (held) => held !== latest && leases.some(({ snapshot }) => snapshot === held),
    );
    for (const held of leased) {
      held.keptUntil ??=
        this.env.ticks + SUPERSEDED_TICKS + this.ticksToFetch(held.manifest?.bytes ?? 0);
    }
    const kept = [...leased, latest];
    if (!this.arriving && kept.length === this.held.length) return;
    this.arriving = undefined;
    this.saving = kept;
    const certificates = kept.map(({ certificate }) => certificate);
    this.env.snapshots.saveCertificates(certificates, () => {
      this.held = kept;
      this.saving = undefined;
      this.changed();
      this.save();
    });
  }
}
