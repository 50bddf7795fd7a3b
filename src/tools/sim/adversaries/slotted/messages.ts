/** Opens and builds the messages of PBFT and SBFT, for the behaviours that attack them. */
import type { SharedBody } from "../../../../core/consensus/slotted/log.js";
import type { PbftMessage } from "../../../../formats/generated/pbft.js";
import type { InstanceMessage, PeerMessage } from "../../../../formats/generated/peer.js";
import type { SbftMessage } from "../../../../formats/generated/sbft.js";
import { type Protocol, PROTOCOLS } from "../../../../formats/protocols.js";
import { innermost } from "../../network.js";
import type { Puppet } from "../behaviour.js";

type OwnBody = Exclude<NonNullable<(PbftMessage | SbftMessage)["body"]>, { $case: "shared" }>;
export type Body = SharedBody | OwnBody;

export function isSbft(protocol: Protocol): boolean {
  return PROTOCOLS[protocol].instance === "sbft";
}

export function isSlotted(protocol: Protocol): boolean {
  return isSbft(protocol) || PROTOCOLS[protocol].instance === "pbft";
}

export function unwrap(message: PeerMessage): { instance: number; body?: Body } {
  if (message.body?.$case !== "instance") return { instance: 0 };
  const { instance, body } = message.body.value;
  if (body?.$case !== "pbft" && body?.$case !== "sbft") return { instance };
  return { instance, body: innermost(message) as Body };
}

export function wrapOwn(
  { protocol }: Puppet,
  instance: number,
  own: OwnBody | Shared,
): PeerMessage {
  const body = { $case: PROTOCOLS[protocol].instance, value: { body: own } };
  return { body: { $case: "instance", value: { instance, body } as InstanceMessage } };
}

interface Shared {
  readonly $case: "shared";
  readonly value: { readonly body: SharedBody };
}

export function wrapShared(puppet: Puppet, instance: number, body: SharedBody): PeerMessage {
  return wrapOwn(puppet, instance, { $case: "shared", value: { body } });
}
