import { encodeCommand } from "../../../apps/kv/codec.js";
import { ListedRequest } from "../../../formats/block-proof.js";
import { encode } from "../../../formats/codec.js";
import {
  Assign,
  type ClientMessage,
  Request,
  type Signed,
} from "../../../formats/generated/client.js";
import { NONCE_BYTES } from "../../../formats/limits.js";
import { clientBytes } from "../../../formats/statements.js";
import type { Simulation } from "../simulation.js";
import { mutate } from "./mutate.js";

const OVERHEARD_MAX = 64;
const COMMAND = encodeCommand({ $case: "incr", value: { key: Buffer.from("rogue"), by: "" } });

/**
 * A client that holds the same key as the correct ones. It replays what they send, at once or much
 * later and to any replica. In sessions of its own it gives one number to several commands, sends
 * a request to every coordinator, doubts good proofs, and signs nonsense. Gives the way to stop it.
 */
export function startFaultyClient(sim: Simulation): () => void {
  const random = sim.random.fork();
  const overheard: ClientMessage[] = [];
  for (const client of sim.clients) {
    client.tap = (_, message) => {
      if (message.body?.$case === "reportQuery") return;
      overheard[overheard.length < OVERHEARD_MAX ? overheard.length : random.below(OVERHEARD_MAX)] =
        message;
    };
  }
  const self = sim.client();
  const signed = (purpose: "request" | "assign", body: Uint8Array): Signed => {
    return {
      body,
      signature: self.key.sign(clientBytes(sim.domain, purpose, sim.keys.hash(body))),
    };
  };
  const session = { key: self.key.publicKey, nonce: random.bytes(NONCE_BYTES), openedAt: 0 };
  let next = 0;

  const invent = (coordinator: number): ClientMessage => {
    if (random.chance(0.15)) {
      const body = encode(Assign, { ...session, number: random.below(6), coordinator });
      return { body: { $case: "assign", value: signed("assign", body) } };
    }
    const first = random.int(Math.max(0, next - 2), next);
    const commands = Array.from({ length: random.below(3) }, () => COMMAND);
    next = Math.max(next, first + commands.length);
    const sound = { ...session, coordinator, first, acknowledged: 0, target: 0, commands } as const;
    const body = encode(
      random.pick([Request, ListedRequest]),
      random.chance(0.3) ? mutate(random, sound) : sound,
    );
    const value = {
      request: signed("request", body),
      urgent: random.chance(0.3),
      unchecked: random.chance(0.5),
      doubted: random.chance(0.3) ? random.below(100) : undefined,
    };
    return { body: { $case: "submit", value } };
  };

  let running = true;
  const act = (): void => {
    if (!running) return;
    const replays = overheard.length > 0 && random.chance(0.6);
    sim.counts.add(replays ? "client-replay" : "client-duplicate");
    const one = random.pick(sim.ids);
    const message = replays ? random.pick(overheard) : invent(one);
    const sent = random.chance(0.1) ? mutate(random, message) : message;
    for (const replica of random.chance(0.3) ? sim.ids : [one]) self.send(replica, sent);
    sim.scheduler.after(random.between(0, 500), act);
  };
  sim.scheduler.after(0, act);
  return () => (running = false);
}
