import type { HistoryRecord } from "../../formats/generated/history.js";
import type { SignerEcho, Status } from "../../formats/generated/peer.js";
import { COUNT_MAX } from "../../formats/limits.js";
import { voteClaim } from "../consensus/hybster/claims.js";
import type { Env } from "../env.js";

/**
 * Decides when a replica that has just started may vote.
 *
 * One with a signer first hears from enough peers to make a quorum, and shows the signer what they
 * hold from it, so that a rolled-back signer locks before it signs. One that has lost its data also
 * catches up with those peers first.
 */
export class Readiness {
  rejoining = false;
  private informed = false;
  private voting = false;
  private locked = false;
  /** The height in each peer's first Status. */
  private readonly heights = new Map<number, number>();
  private readonly observing = new Set<number>();

  constructor(
    private readonly env: Env<"journal" | "signer">,
    private readonly onChange: (voting: boolean) => void,
  ) {}

  start(rejoin: boolean): void {
    this.rejoining ||= rejoin;
    if (rejoin) this.save();
  }

  onStatus(from: number, { height, echo }: Status): void {
    const { signer } = this.env;
    if (this.observing.has(from)) return;
    const heard = (): void => void (this.heights.has(from) || this.heights.set(from, height));
    if (!signer || this.locked) return heard();
    const { instance, vote } = plausible(echo) ? echo : { instance: 0, vote: undefined };
    // Without an echo the call still tells whether the signer has its state.
    const shown = vote ?? NOTHING_SIGNED;
    this.observing.add(from);
    signer.observe(voteClaim(instance, shown), shown, (locked) => {
      this.observing.delete(from);
      if (locked) this.lock();
      else heard();
      this.env.wake();
    });
  }

  /** `held` says that something else keeps the replica from voting. */
  advance(height: number, held: boolean): void {
    this.informed ||= this.inform(height);
    this.setVoting(this.informed && !held && !this.locked);
  }

  /** A record of the history rides on this one, so that release 0.1 can still read the journal. */
  save(history?: HistoryRecord): void {
    const body = { $case: "rejoining", value: this.rejoining } as const;
    this.env.journal.append({ instance: 0, body, history });
  }

  /** True once the replica has heard enough, and caught up if it must. */
  private inform(height: number): boolean {
    const { signer, quorum, faults } = this.env;
    // Without a signer nothing remembers a rejoining replica's votes, so it needs a quorum of
    // others.
    const needed = signer ? quorum - 1 : this.rejoining ? quorum : 0;
    if (this.heights.size < needed) return false;
    if (!this.rejoining) return true;
    const reported = [...this.heights.values()].sort((a, b) => b - a);
    // The f highest may be lies.
    if (height < (reported[Math.min(faults, reported.length - 1)] ?? 0)) return false;
    this.rejoining = false;
    this.save();
    this.env.count("rejoined");
    return true;
  }

  private setVoting(voting: boolean): void {
    if (voting !== this.voting) this.onChange((this.voting = voting));
  }

  private lock(): void {
    if (this.locked) return;
    this.locked = true;
    this.env.observe({ kind: "signer-locked" });
    this.setVoting(false);
  }
}

const NOTHING_SIGNED = {
  view: 0,
  position: 0,
  hash: new Uint8Array(32),
  share: new Uint8Array(0),
  attestation: new Uint8Array(64),
};

function plausible(echo: SignerEcho | undefined): echo is SignerEcho {
  if (!echo?.vote) return false;
  const { view, position, hash, share, attestation } = echo.vote;
  const sized = hash.length === 32 && share.length <= 96 && attestation.length === 64;
  return sized && view < COUNT_MAX && position < COUNT_MAX;
}
