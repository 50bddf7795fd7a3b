/** The shipped ReplicaCore on a simulated machine. */
import type { CoreEvent } from "../../../core/events.js";
import type { Network, Ports } from "../../../core/ports.js";
import { ReplicaCore } from "../../../core/replica.js";
import { NEWEST_VERSION } from "../../../formats/cluster/configuration.js";
import type { ClientMessage } from "../../../formats/generated/client.js";
import { PeerMessage } from "../../../formats/generated/peer.js";
import { type Protocol, PROTOCOLS, usesSigner } from "../../../formats/protocols.js";
import { trafficClassOf } from "../../../host/traffic.js";
import { encodeFrame, PREFIX_BYTES } from "../../../net/frames.js";
import { Violation } from "../../sim/checkers/violation.js";
import type { Machine } from "../model/machine.js";
import type { Packet, Process } from "../model/network.js";
import { DOMAIN, RULES, type World } from "../model/world.js";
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
      tuning: world.tuning,
      timeoutsOnly: true,
      clients: [{ key, name: "lab", role: "writer" }],
      app: world.workload.appOn(machine),
    },
    {
      clock: machine,
      network: networkOf(protocol, world, machine),
      journal: memoryJournal(machine),
      state: memoryState(machine),
      pooled: true,
      snapshots: NO_SNAPSHOTS,
      crypto: chargedCrypto(world, machine),
      signer: usesSigner(protocol) ? chargedSigner(world, machine) : undefined,
      offload: offloadOf(world, machine),
      observe: (event) => observe(protocol, world, machine, event),
    },
  );
  return {
    start: () => core.start({ rejoin: false }),
    onPeerUp: (id) => core.onPeerUp(id),
    onPeerDown: (id) => core.onPeerDown(id),
    onPeerMessage: (from, message: PeerMessage) => core.onPeerMessage(from, message),
    onClientMessage(connection, message: ClientMessage) {
      const deliver = (): void => core.onClientMessage(connection, key, message);
      if (message.body?.$case === "submit") world.workload.admit(machine, deliver);
      else deliver();
    },
  };
}

/** A block's share is signed only once the pool has done its part of the block's puts. */
function offloadOf(world: World, machine: Machine): Ports["offload"] {
  const offload = chargedOffload(world, machine);
  return (job, done) => {
    if (job.kind !== "sign-share" || job.key !== "execution") offload(job, done);
    else machine.whenSealed(() => offload(job, done));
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

function observe(protocol: Protocol, world: World, machine: Machine, event: CoreEvent): void {
  const { checker, costs, count, network, workload } = world;
  const replica = machine.id;
  switch (event.kind) {
    case "step":
      return count(event.step);
    case "request":
      if (!event.fresh) return;
      workload.ran(machine, event.request.coordinator === replica);
      return checker.ran(replica, event.request);
    case "committed": {
      // An entry of DQBFT's ordering instance is a block, and holds no batch.
      const orders =
        PROTOCOLS[protocol].ordering === "dqbft" && event.instance === network.machines.length;
      if (orders) return;
      count("batch");
      return machine.charge(costs.batchMs);
    }
    case "block":
      count("block");
      machine.charge(costs.blockMs);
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
