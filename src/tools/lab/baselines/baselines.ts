import type { Baseline } from "../case.js";
import type { Machine } from "../model/machine.js";
import type { Process } from "../model/network.js";
import type { World } from "../model/world.js";
import { Dispel } from "./dispel.js";
import { HotStuff } from "./hotstuff.js";
import { MirBft } from "./mirbft.js";
import { type Agreement, Peer } from "./peer.js";
import { Prime } from "./prime.js";
import { Rcc } from "./rcc.js";
import { SbftLog } from "./sbft-log.js";

const AGREEMENTS: Record<Baseline, (peer: Peer) => Agreement> = {
  hotstuff: (peer) => new HotStuff(peer),
  rcc: (peer) => new Rcc(peer),
  "rcc-sbft": (peer) => new Rcc(peer, SbftLog),
  mirbft: (peer) => new MirBft(peer),
  prime: (peer) => new Prime(peer),
  dispel: (peer) => new Dispel(peer),
};

export function startBaseline(protocol: Baseline, world: World, machine: Machine): Process {
  return new Peer(world, machine, AGREEMENTS[protocol]);
}
