/** The shipped ReplicaCore on a simulated machine. */
import type { CoreEvent } from "../../../core/events.js";
import type { Network } from "../../../core/ports.js";
import { ReplicaCore } from "../../../core/replica.js";
import { NEWEST_VERSION } from "../../../formats/cluster/configuration.js";
import type { ClientMessage } from "../../../formats/generated/client.js";
import { PeerMessage } from "../../../formats/generated/peer.js";
import { type Protocol, usesSigner } from "../../../formats/protocols.js";
import { trafficClassOf } from "../../../host/traffic.js";
import { encodeFrame, PREFIX_BYTES } from "../../../net/frames.js";
import { Violation } from "../../sim/checkers/violation.js";
import type { Machine } from "../model/machine.js";
import type { Packet, Process } from "../model/network.js";
import { DOMAIN, RULES, TUNING, type World } from "../model/world.js";
import { chargedCrypto, chargedOffload, chargedSigner } from "./charged.js";
import { memoryJournal, memoryState, NO_SNAPSHOTS } from "./memory.js";

export function startProduct(protocol: Protocol, world: World, machine: Machine): Process {
  const key = world.clientKey.publicKey;
  const core = new ReplicaCore(
    {
      version: NEWEST_VERSION,
      id: machine.id,
      replicas: world.network.machines.length,
      protocol,
      domain: DOMAIN,
      rules: RULES,
      tuning: TUNING,
      timeoutsOnly: true,
      clients: [{ key, name: "lab", role: "writer" }],
      app: world.workload.appOn(machine),
    },
    {
      clock: machine,
      network: networkOf(protocol, world, machine),
      journal: memoryJournal(machine),
      state: memoryState(machine),
      snapshots: NO_SNAPSHOTS,
      crypto: chargedCrypto(world, machine),
      signer: usesSigner(protocol) ? chargedSigner(world, machine) : undefined,
      offload: chargedOffload(world, machine),
      observe: (event) => observe(world, machine.id, event),
    },
  );
  return {
    start: () => core.start({ rejoin: false }),
    onPeerUp: (id) => core.onPeerUp(id),
    onPeerDown: (id) => core.onPeerDown(id),
    onPeerMessage: (from, message: PeerMessage) => core.onPeerMessage(from, message),
    onClientMessage: (connection, message: ClientMessage) =>
      core.onClientMessage(connection, key, message),
  };
}

function networkOf(protocol: Protocol, world: World, machine: Machine): Network {
  const { network, workload } = world;
  let last: Packet | undefined;
  // The real transport also encodes once for a run of sends of one message.
  const pack = (message: PeerMessage): Packet => {
    if (last?.message === message) return last;
    const bytes = workload.trueBytes(encodeFrame(PeerMessage, message)) - PREFIX_BYTES;
    const bulk = trafficClassOf(protocol, machine.id, message) === "bulk";
    return (last = network.pack(machine, message, bytes, bulk));
  };
  return {
    send(to, message) {
      if (network.connects(machine, to)) network.send(machine, to, pack(message));
    },
    broadcast: (message) => network.broadcast(machine, pack(message)),
    reply: (connection, message) => world.reply(machine, connection, message),
  };
}

function observe({ checker, count }: World, replica: number, event: CoreEvent): void {
  switch (event.kind) {
    case "step":
      return count(event.step);
    case "request":
      return event.fresh ? checker.ran(replica, event.request) : undefined;
    case "block":
      return checker.block(replica, event.height, event.digest, event.resultsRoot);
    case "rejected":
      throw new Violation(
        "false-blame",
        `replica ${replica} blamed ${event.from}: ${event.reason}`,
      );
    case "signer-locked":
      throw new Violation("halt", `the signer of replica ${replica} locked`);
  }
}
