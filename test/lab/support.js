import { DEFAULT_CALIBRATION } from "../../dist/tools/lab/model/default-calibration.js";
import { REGIONS } from "../../dist/tools/lab/model/regions.js";

export const COSTS = DEFAULT_CALIBRATION;

/** A small case over the ten regions, with one client for each live replica. */
export function small(protocol, { replicas = 7, failed = 0, measured = 3, ...rest } = {}) {
  return {
    protocol,
    replicas,
    failed,
    regions: [...REGIONS],
    linkMbps: 6000,
    batch: 200,
    payloadBytes: 512,
    clients: replicas - failed,
    plan: { kind: "steady", warmUp: 1, measured },
    ...rest,
  };
}
