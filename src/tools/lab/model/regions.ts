/** The ten regions of the paper's evaluation, and the paths between them. */

export const REGIONS = [
  "eastus",
  "canadacentral",
  "canadaeast",
  "southcentralus",
  "westus",
  "westus2",
  "uksouth",
  "northeurope",
  "westeurope",
  "southeastasia",
] as const;

export type Region = (typeof REGIONS)[number];

/**
 * Row is source and column is destination. Medians over 21 June to 21 July 2023, from Microsoft's
 * "Azure network round-trip latency statistics",
 * https://learn.microsoft.com/azure/networking/azure-network-latency. It gives no diagonal.
 */
const ROUND_TRIP_MS = [
  [0, 18, 26, 32, 64, 64, 76, 67, 83, 222],
  [18, 0, 12, 48, 61, 63, 93, 84, 100, 218],
  [27, 13, 0, 58, 69, 73, 103, 93, 109, 227],
  [33, 48, 57, 0, 34, 45, 106, 97, 114, 192],
  [64, 62, 69, 34, 0, 23, 136, 127, 143, 169],
  [64, 64, 73, 45, 23, 0, 134, 125, 142, 162],
  [76, 93, 102, 106, 136, 134, 0, 11, 9, 153],
  [67, 83, 92, 98, 132, 130, 11, 0, 18, 164],
  [82, 97, 106, 113, 147, 145, 9, 17, 0, 156],
  [223, 218, 226, 192, 169, 162, 153, 163, 156, 0],
];
/** A guess. */
const LOCAL_ROUND_TRIP_MS = 0.5;

/** The paper gives the two ends. The middle is near their geometric mean. */
export const PATH_MBPS = { region: 6000, continent: 1500, world: 400 } as const;

function continentOf(region: Region): string {
  if (region === "southeastasia") return "asia";
  return ["uksouth", "northeurope", "westeurope"].includes(region) ? "europe" : "america";
}

export function oneWayMs(from: Region, to: Region): number {
  const roundTripMs = ROUND_TRIP_MS[REGIONS.indexOf(from)]?.[REGIONS.indexOf(to)];
  return (roundTripMs || LOCAL_ROUND_TRIP_MS) / 2;
}

/** The most that one machine can send to one other. */
export function pathMbps(from: Region, to: Region): number {
  if (from === to) return PATH_MBPS.region;
  return continentOf(from) === continentOf(to) ? PATH_MBPS.continent : PATH_MBPS.world;
}
