import type { Calibration } from "./costs.js";
export const DEFAULT_CALIBRATION: Calibration = {
  machine: "no machine yet: these are estimates",
  signMs: 0.018,
  verifyMs: 0.046,
  signShareMs: 0.34,
  verifyGroupMs: 1,
  combine: [
    { shares: 2, ms: 0.06 },
    { shares: 49, ms: 16 },
    { shares: 151, ms: 28 },
  ],
  hash: { ms: 0.001, msPerByte: 6e-7 },
  encode: { ms: 0.002, msPerByte: 1e-7 },
  decode: { ms: 0.001, msPerByte: 0 },
  transport: { ms: 0.002, msPerByte: 5e-7 },
  handleMs: 0.002,
  batchMs: 0.1,
  command: { ms: 0.005, msPerByte: 3e-6 },
};
