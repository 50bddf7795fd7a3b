/**
 * How many other clients are being served, by the size of the blocks that answer this one.
 *
 * On a loaded cluster all clients find their calls slow at the same moment. Asking around and moving
 * cost handshakes, each as dear as dozens of calls, so together they would stop the cluster. Each
 * therefore waits its turn. A liar can pad its blocks, which buys it that wait and no more.
 */
import type { MerklePath } from "../formats/generated/client.js";

/** So few clients in a block make no crowd. */
const FEW = 8;
/** For each further one. A survey takes about 16 ms of real processors, over both ends. */
const SPREAD_MS = 500;
const SPREAD_MS_MAX = 30_000;
/** A request that has waited longer than the crowd can explain waits for no turn. */
const EXCUSE_MS = 20;
const EXCUSE_MS_MAX = 4000;

export class Crowd {
  /** Where this client's turn comes, from 0 to 1. */
  place = 0;
  private clients = 0;

  /** The time over which the crowd's turns are spread. */
  get spreadMs(): number {
    return Math.min(this.surplus * SPREAD_MS, SPREAD_MS_MAX);
  }

  /** How long this client waits for its turn, if its oldest request is overdue by so much. */
  turnMs(overdueMs: number): number {
    const excusedMs = Math.min(this.surplus * EXCUSE_MS, EXCUSE_MS_MAX);
    return overdueMs < excusedMs ? this.place * this.spreadMs : 0;
  }

  /**
   * The proof vouches for the length of a path, but not for its count. Others are taken to have as many
   * requests in flight as this client, since a few that send many make no crowd.
   */
  onAnswer({ siblings }: MerklePath, ownRequests: number): void {
    this.clients += (2 ** siblings.length / ownRequests - this.clients) / 4;
  }

  private get surplus(): number {
    return Math.max(0, this.clients - FEW);
  }
}
