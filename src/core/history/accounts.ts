import { copyBytes, NO_BYTES } from "../../formats/bytes.js";
import type { Status } from "../../formats/generated/peer.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Account, Survey } from "./boundary.js";

/** How long missing replicas get to speak, and each one that speaks gets to prove what it says. */
const GRACE_TICKS = 5 * TICKS_PER_TIMEOUT;

/** What a replica says of itself. */
export type Word = Omit<Account, "graceOver">;

interface Heard extends Word {
  readonly share: Uint8Array;
  readonly firstAtTick: number;
}

/**
 * Each peer's last word on where it stopped. It outlives the link: a replica that has refused an
 * upgrade is gone, and its reason still holds.
 */
export class Accounts {
  private readonly heard = new Map<number, Heard>();
  private inTouchTicks = 0;

  constructor(private readonly env: Env) {}

  /** N - f replicas are here now, which keeps the earlier code from committing. */
  get inTouch(): boolean {
    const { env } = this;
    const present = [...this.heard.keys()].filter((peer) => env.heard(peer));
    return present.length + 1 >= env.replicas - env.faults;
  }

  note(from: number, { height, account, upgrade }: Status): void {
    // Without a certificate, a peer that runs does not say where its code began.
    const { ran = upgrade?.height ?? height, voted = height, snapshot = 0 } = account ?? {};
    this.heard.set(from, {
      ...{ height, ran, voted, snapshot },
      running: account === undefined,
      share: account ? copyBytes(account.share) : NO_BYTES,
      firstAtTick: this.heard.get(from)?.firstAtTick ?? this.env.ticks,
    });
  }

  /** The shares that peers have given for a certificate at this height. */
  sharesAt(height: number): [peer: number, share: Uint8Array][] {
    const signers = [...this.heard].filter(([, one]) => one.height === height && one.share.length);
    return signers.map(([peer, { share }]) => [peer, share]);
  }

  /** `committed` is the last block that this replica has proof of being committed. */
  survey(own: Word, committed: number): Survey {
    const { env } = this;
    const { id, replicas, faults, quorum } = env;
    const graceOver = this.inTouchTicks >= GRACE_TICKS;
    const accounts = new Map<number, Account>([[id, { ...own, graceOver }]]);
    for (const [peer, heard] of this.heard) {
      // A peer that is gone serves no snapshot.
      const snapshot = env.heard(peer) ? heard.snapshot : 0;
      const graceOver = env.ticks - heard.firstAtTick >= GRACE_TICKS;
      accounts.set(peer, { ...heard, snapshot, graceOver });
    }
    return { replicas, faults, quorum, accounts, committed, graceOver };
  }

  tick(): void {
    if (this.inTouch) this.inTouchTicks++;
  }
}
