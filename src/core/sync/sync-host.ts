import type { InstanceMessage } from "../../formats/generated/peer.js";

export type InstanceBody = NonNullable<InstanceMessage["body"]>;

/** What fetching and serving need of an instance. */
export interface SyncHost {
  /** Whether payloads may be on their way from the leader. */
  readonly leaderSends: boolean;
  send(to: number, body: InstanceBody): void;
  /** A payload that the instance holds, in its chain or outside it. */
  find(position: number, digest: Uint8Array): Uint8Array | undefined;
  changed(): void;
}
