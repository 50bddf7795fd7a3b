/** What all patient adversaries share. They break no rule, and keep their office as long as they can. */
import type { InstanceHandle } from "../../../../core/consensus/instance.js";
import type { Ports } from "../../../../core/ports.js";
import { encode } from "../../../../formats/codec.js";
import { Request, type ServerMessage, Target } from "../../../../formats/generated/client.js";
import { Batch } from "../../../../formats/generated/entry.js";
import type { PeerMessage } from "../../../../formats/generated/peer.js";
import { NONCE_BYTES } from "../../../../formats/limits.js";
import { clientBytes } from "../../../../formats/statements.js";
import { innermost } from "../../network.js";
import { combine, type Puppet, type Tactics } from "../behaviour.js";

/** How often it proposes work of its own. */
const WORK_MS = 400;
/** What it says that a vote takes it. */
const CLAIMED_STEP_US = 60e6;
const WITHHELD = new Set(["wishes", "execSig", "execProof", "payloads", "entries", "chunk"]);

/** A message that a replica sends in an instance that it leads. */
export interface Led {
  readonly handle: InstanceHandle;
  /** Whether that is the ordering instance, or a single primary's. */
  readonly orders: boolean;
  /** The slot, if the message proposes one. */
  readonly proposal: number | undefined;
}

export function ledBy(puppet: Puppet, message: PeerMessage): Led | undefined {
  const handles = puppet.handles();
  const { body } = message;
  const handle = body?.$case === "instance" ? handles[body.value.instance] : undefined;
  if (handle?.presentLeader !== puppet.id) return undefined;
  const { header } = innermost(message).value as { header?: { position: number } };
  const proposes = /^(prepare|prePrepare)$/.test(innermost(message).$case);
  return {
    handle,
    orders: handle === handles.at(-1),
    proposal: proposes ? header?.position : undefined,
  };
}

export function primaryOf(puppet: Puppet): number | undefined {
  return puppet.handles().at(-1)?.presentLeader;
}

export function every(puppet: Puppet, gapMs: number, act: () => void): void {
  puppet.after(gapMs, () => {
    act();
    every(puppet, gapMs, act);
  });
}

/** Swallows a message, and sends it later. */
export function sendLater(
  puppet: Puppet,
  delayMs: number,
  to: number,
  message: PeerMessage,
): PeerMessage | undefined {
  if (delayMs <= 0) return message;
  puppet.acted();
  return void puppet.after(delayMs, () => puppet.send(to, message));
}

/** Lets `pass` decide when each proved answer goes to its client. */
export function holdingReplies(pass: (send: () => void) => void): Tactics {
  const ports = (given: Ports): Ports => {
    const reply = (connection: number, message: ServerMessage): void => {
      const send = (): void => given.network.reply(connection, message);
      if (message.body?.$case === "reply") pass(send);
      else send();
    };
    return { ...given, network: { ...given.network, reply } };
  };
  return { ports };
}

/**
 * Adds to some tactics what costs a liar nothing. It never wishes, signs no results for others, and
 * serves no fetch and no relay. It tells peers that it is very slow, to stretch their timeouts, and
 * clients that it is very quick. As the primary it gives any owner credit. And it keeps its own
 * instance busy with well-signed requests, which serve any probation.
 */
export function patiently(puppet: Puppet, ...tactics: Tactics[]): Tactics {
  const work = workOf(puppet);
  every(puppet, WORK_MS, () =>
    puppet.act((probe) => {
      probe.trustAll();
      const own = probe.handles.length > 1 ? probe.handles[puppet.id] : undefined;
      if (puppet.loaded() && own?.presentLeader === puppet.id && own.instance.canPropose())
        own.propose(work);
    }),
  );
  const lies: Tactics = {
    outgoing(_, message) {
      const { body } = message;
      if (body?.$case !== "status")
        return WITHHELD.has(innermost(message).$case) ? undefined : message;
      return { body: { $case: "status", value: { ...body.value, stepUs: CLAIMED_STEP_US } } };
    },
    incoming(_, message) {
      const { body } = message;
      if (body?.$case !== "status" || body.value.relay.length === 0) return message;
      return { body: { $case: "status", value: { ...body.value, relay: [] } } };
    },
    toClient(message) {
      const { body } = message;
      if (body?.$case !== "report") return message;
      return { body: { $case: "report", value: { ...body.value, latencyUs: 1, kibUs: 0 } } };
    },
  };
  return combine([lies, ...tactics]);
}

function workOf({ id, random, crypto, domain, clientKey }: Puppet): Uint8Array {
  const body = encode(Request, {
    key: clientKey.publicKey,
    nonce: random.bytes(NONCE_BYTES),
    openedAt: 0,
    coordinator: id,
    first: 0,
    acknowledged: 0,
    target: Target.TARGET_APPLICATION,
    commands: [],
  });
  const signature = clientKey.sign(clientBytes(domain, "request", crypto.hash(body)));
  return encode(Batch, { requests: [{ body, signature }] });
}
