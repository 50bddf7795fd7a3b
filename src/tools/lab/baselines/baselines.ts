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

const AGREEMENTS: Record<Baseline, new (peer: Peer) => Agreement> = {
  hotstuff: HotStuff,
  rcc: Rcc,
  mirbft: MirBft,
  prime: Prime,
  dispel: Dispel,
};

export function startBaseline(protocol: Baseline, world: World, machine: Machine): Process {
  return new Peer(world, machine, (peer) => new AGREEMENTS[protocol](peer));
}
