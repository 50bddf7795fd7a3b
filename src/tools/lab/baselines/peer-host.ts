import type { Crypto } from "../../../crypto/contract.js";
import type { LabMessage } from "../../../formats/generated/lab.js";
import type { Sizes } from "../../../formats/protocols.js";
import type { Machine } from "../model/machine.js";
import type { World } from "../model/world.js";

export type Body = NonNullable<LabMessage["body"]>;

/** What payloads and execution need of their peer. */
export interface PeerHost extends Sizes {
  readonly id: number;
  readonly world: World;
  readonly machine: Machine;
  readonly crypto: Crypto;
  send(to: number, body: Body): void;
  multicast(receivers: Iterable<number>, body: Body): void;
  nextView(view: number): number;
}
