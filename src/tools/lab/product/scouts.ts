import { Scout } from "../../../client/scout.js";
import type { Random } from "../../sim/random.js";
import type { Machine } from "../model/machine.js";
import type { Network } from "../model/network.js";
import type { Region } from "../model/regions.js";

/** The shipped measurer of distances, one for the clients of each region. A probe costs a replica nothing. */
export class Scouts {
  private readonly byRegion = new Map<Region, Scout>();

  constructor(
    private readonly network: Network,
    private readonly random: Random,
  ) {}

  in(region: Region): Scout {
    const { network, byRegion } = this;
    const probe = (replica: number, done: (roundTripMs?: number) => void): (() => void) => {
      const machine = network.machines[replica] as Machine;
      const tripMs = 2 * network.oneWayMs(region, machine);
      let wanted = true;
      // Connecting takes a round trip too.
      network.clock.after(2 * tripMs, () => {
        if (wanted) done(network.nowMs < machine.diesAtMs ? tripMs : undefined);
      });
      return () => (wanted = false);
    };
    const scout =
      byRegion.get(region) ??
      new Scout(network.machines.length, this.random.word(), { clock: network.clock, probe });
    byRegion.set(region, scout);
    return scout;
  }
}
